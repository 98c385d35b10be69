"""What the pages share. A template escapes everything."""

import base64
import hashlib
from functools import cache
from importlib import resources

import jinja2
from markupsafe import Markup

from adapters.text import count, printable, some
from moacs_operator.policy.cloud.resources import memory_size
from moacs_operator.report.summary import power

PACKAGE = "moacs_operator.report"


def text_of(name: str, package: str = PACKAGE) -> Markup:
    """A file of moacs itself, so it needs no escaping."""
    return Markup(resources.files(package).joinpath(name).read_text(encoding="utf-8"))


def style() -> Markup:
    """A class gives each bar its size, because the security policy forbids style attributes."""
    return text_of("page.css") + Markup("".join(f".f{n}{{--fill:{n}%}}" for n in range(101)))


def allowed(text: str) -> str:
    """The entry of a content security policy that allows exactly this script or style."""
    return f"'sha256-{base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()}'"


@cache
def environment(*packages: str) -> jinja2.Environment:
    """The templates of these packages can use those of the reports."""
    found = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(p, "") for p in (*packages, PACKAGE)]),
        autoescape=True,
        auto_reload=False,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=lambda value: printable(value) if type(value) is str else value,
    )
    found.globals.update(count=count, some=some, memory_size=memory_size, power=power)
    found.filters["number"] = lambda value, digits=0: f"{value:,.{digits}f}"
    found.filters["fill"] = lambda percent: f"f{min(round(percent), 100)}"
    return found


def render_report(name: str, script: str = "", **values: object) -> str:
    """One file that loads nothing else."""
    css, js = style(), text_of(script) if script else ""
    policy = f"default-src 'none'; style-src {allowed(css)}; script-src {allowed(js)}"
    return environment().get_template(name).render(style=css, script=js, policy=policy, **values)


def ticks(top: int) -> list[int]:
    """Round numbers from zero to just past the top."""
    step = next(s * 10**p for p in range(12) for s in (1, 2, 5) if top <= 6 * s * 10**p)
    return list(range(0, max(top, 1) + step, step))
