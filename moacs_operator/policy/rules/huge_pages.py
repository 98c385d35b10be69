"""No API shows a host's huge pages. Infer them from servers, `[nova] huge_pages` and refusals."""

from collections import defaultdict
from collections.abc import Iterable
from functools import cached_property

from adapters.snapshot import Host, Server, page_size_of
from moacs_operator.policy.cloud.holds import Kind
from moacs_operator.policy.cloud.page_sizes import declared_page_sizes
from moacs_operator.policy.rules.reason import Code, Reason
from moacs_operator.policy.rules.rule import Rule

Wish = tuple[str, int]  # a page size, and MiB
Pages = tuple[frozenset[str], frozenset[Wish]]  # what a host has, and what Nova refused there
_NONE: Pages = frozenset(), frozenset()


class HugePages(Rule):
    def singles_out(self) -> Iterable[str]:
        return ()

    def of_server(self, server: Server) -> Wish | None:
        return _wish(server)

    def of_destination(self, host: Host) -> Pages:
        guests = self.cloud.residents.get(host.name, ()) if self._is_used else ()
        sizes = {wish[0] for wish in map(_wish, guests) if wish}
        if entries := self.cloud.config.nova.huge_pages:
            sizes.update(page_size_of(size) or "" for size in declared_page_sizes(host, entries))
        refused = self._refused.get(host.name, ())
        return (frozenset(sizes), frozenset(refused)) if sizes or refused else _NONE

    def refuses(self, server: Wish | None, source: None, destination: Pages) -> Reason | None:
        if not server:
            return None
        (size, memory_mb), (sizes, refused) = server, destination
        pages = "huge pages" if size == "large" else f"pages of {size} KiB"
        if not (size in sizes or (sizes and size == "large")):
            return Reason(Code.HUGE_PAGES, f"is not known to have {pages} (see [nova] huge_pages)")
        if any(size == other and memory_mb >= least for other, least in refused):
            text = f"seems to have too few free {pages}, because Nova refused a similar server"
            return Reason(Code.HUGE_PAGES, text)
        return None

    @cached_property
    def _is_used(self) -> bool:
        return any(server.page_size for server in self.cloud.snapshot.servers)

    @cached_property
    def _refused(self) -> dict[str, set[Wish]]:
        refused = defaultdict(set)
        for hold in self.cloud.holds.of_kind(Kind.REFUSED_PAIR):
            if (server := self.cloud.servers.get(hold.subject)) and (wish := _wish(server)):
                refused[hold.other].add(wish)
        return refused


def _wish(server: Server) -> Wish | None:
    size = server.page_size and page_size_of(server.page_size)
    return (size, server.memory_mb) if size else None
