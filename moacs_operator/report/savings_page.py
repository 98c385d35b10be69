"""The report of savings, with a chart of hosts and demand."""

from moacs_operator.journal.energy import Hour
from moacs_operator.operations.savings import Savings
from moacs_operator.report.chart import chart_of
from moacs_operator.report.summary import sentences
from moacs_operator.report.templates import render_report


def render(saved: Savings, hours: list[Hour]) -> str:
    return render_report("savings.html", saved=saved, lines=sentences(saved), chart=chart_of(hours))
