"""Which certificates get the password."""

import ssl
import textwrap
from pathlib import Path

import pytest
from cryptography.hazmat.primitives.asymmetric import rsa

from adapters.errors import CloudError, Refused
from tests.support.certificates import LOOPBACK, Certificate

CA, OLD_CA = Certificate("Our CA"), Certificate("Old CA", days=(-9, -1))
PAST, FUTURE = (-9, -1), (1, 9)


def trusting(bmc, *certificates):
    (file := bmc.folder / "ca.pem").write_text("".join(each.pem for each in certificates))
    return str(file)


@pytest.mark.parametrize(
    "details", [{}, {"issuer": Certificate("Vendor")}, {"issuer": CA}, {"days": PAST}]
)
def test_a_bmcs_own_certificate_is_found_among_others_of_the_same_name(bmc, details):
    bmc.use_tls(own := Certificate("IPMI", **details))
    power = bmc.driver(trusting(bmc, Certificate("IPMI"), CA, own, Certificate("IPMI")))
    power.turn_off("h")
    assert bmc.resets == ["GracefulShutdown"]
    assert ("expired on" in power.examine("h").warning) == ("days" in details)


def test_an_authority_still_vouches_for_the_right_name(bmc):
    bmc.use_tls(Certificate("bmc", LOOPBACK, CA))
    assert bmc.driver(trusting(bmc, Certificate("IPMI"), CA)).is_on("h") is True


@pytest.mark.parametrize(
    ("details", "cause"),
    [
        (("IPMI",), r"unknown issuer, so"),
        (("bmc", LOOPBACK, Certificate("Our CA")), r"unknown issuer, so"),
        (("bmc", LOOPBACK, None, PAST), "unknown issuer and expired on"),
        (("bmc", "other", CA), "does not match the BMC's address"),
        (("bmc", LOOPBACK, CA, PAST), "that expired on"),
        (("bmc", LOOPBACK, CA, FUTURE), "not valid before"),
        (("bmc", LOOPBACK, OLD_CA), "authority whose own certificate has expired"),
    ],
)
def test_any_other_certificate_gets_no_password_and_the_cause_is_named(bmc, details, cause):
    bmc.use_tls(shown := Certificate(*details))
    with pytest.raises(Refused, match=cause) as caught:
        bmc.driver(trusting(bmc, CA, OLD_CA, Certificate("IPMI"))).is_on("h")
    assert (bmc.logins, caught.value.certificate.pem) == (0, shown.pem)


@pytest.mark.parametrize("honest", range(1, 5))
def test_the_certificate_is_checked_on_each_connection(bmc, honest):
    power, logins = bmc.driver(bmc.use_tls(Certificate("IPMI"))), []

    def replace_the_certificate():
        logins.append(bmc.logins)
        if len(logins) > honest:
            bmc.use_tls(Certificate("IPMI"))

    bmc.on_connect = replace_the_certificate
    with pytest.raises(Refused, match="changed its certificate"):
        power.turn_off("h")
    assert (bmc.logins, bmc.resets) == (logins[honest], [])


def test_trust_begins_and_ends_with_a_change_of_the_file(bmc):
    bmc.use_tls(own := Certificate("IPMI"))
    power = bmc.driver(file := trusting(bmc))
    for _ in range(2):
        with pytest.raises(Refused, match="unknown issuer"):
            power.is_on("h")
        trusting(bmc, own)
        assert power.is_on("h") is True
        trusting(bmc, CA)
    Path(file).unlink()
    with pytest.raises(Refused, match="ca_file cannot be read"):
        power.is_on("h")


def test_an_untidy_paste_works_and_a_broken_one_costs_only_its_own_bmc(bmc):
    own, cut = Certificate("IPMI"), Certificate("IPMI")
    lines = cut.pem.splitlines(keepends=True)
    text = f"# Zürich\n{''.join(lines[:2] + lines[3:])}{textwrap.indent(own.pem, '  ')}"
    Path(file := bmc.use_tls(own)).write_text(text, "utf-8-sig", newline="\r\n")
    power = bmc.driver(str(Path(file).rename(bmc.folder / "ca.pem")))
    assert power.is_on("h") is True
    bmc.use_tls(cut)
    with pytest.raises(Refused, match="1 certificate that cannot be read"):
        power.is_on("h")


def test_a_bmc_with_only_old_ciphers_is_named_with_the_cause_and_a_way_out(bmc):
    file = bmc.use_tls(Certificate("IPMI", key=rsa.generate_private_key(65537, 2048)))
    bmc.tls.maximum_version = ssl.TLSVersion.TLSv1_2
    bmc.tls.set_ciphers("AES128-GCM-SHA256")
    with pytest.raises(CloudError, match=r"(?i)handshake.failure.*ciphers.*ipmi"):
        bmc.driver(file).is_on("h")


def test_a_certificate_in_a_comment_is_not_trusted(bmc):
    bmc.use_tls(own := Certificate("IPMI"))
    (file := bmc.folder / "ca.pem").write_text(textwrap.indent(own.pem, "# "))
    with pytest.raises(
        Refused, match=r"unknown issuer, so moacs did not send the password\. To trust"
    ):
        bmc.driver(str(file)).is_on("h")


def test_two_certificates_with_no_line_break_between_them_are_both_read(bmc, tmp_path):
    """As `cat` leaves files that have no line break at their end."""
    bmc.use_tls(own := Certificate("IPMI"))
    (file := tmp_path / "ca.pem").write_text(Certificate("IPMI").pem.strip() + own.pem)
    assert bmc.driver(str(file)).is_on("h") is True
