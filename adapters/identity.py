"""Which cloud a snapshot, a plan or a journal belongs to."""

from urllib.parse import urlsplit

from msgspec import Struct


class CloudId(Struct, frozen=True, kw_only=True, omit_defaults=True):
    """The name is only a user's alias, so clouds are told apart by Keystone and region."""

    name: str = ""
    keystone: str = ""  # its host, port and path
    region: str = ""  # empty if it is not known

    def may_be(self, other: "CloudId") -> bool:
        regions = {self.region, other.region} - {""}
        return self.keystone == other.keystone and len(regions) < 2

    def __str__(self) -> str:
        place = ", ".join(filter(None, (self.keystone, self.region and f"region {self.region}")))
        return f"{self.name} ({place})" if self.name else place


def keystone_of(auth_url: str) -> str:
    """Gives the same result for all spellings of one URL, and omits any password."""
    parts = urlsplit(auth_url)
    address = parts.netloc.rpartition("@")[2].lower().removesuffix(":443").removesuffix(":80")
    return address + parts.path.rstrip("/").removesuffix("/v3")
