"""What `anchorslam share` chooses for its user: an address on the local network, a certificate and tokens."""

from __future__ import annotations

import io
import ipaddress
import re
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

import ifaddr
import segno

from loc_server.service.access.kept import kept_certificate, kept_folder, kept_token
from loc_server.service.access.policy import ANNOTATE, RIGHTS, SCAN, Access
from loc_server.service.server import Running
from slam_core.errors import NetworkError
from slam_core.runtime.addresses import Address

DEFAULT_PORT = 8443
_ROLES = {"editor": frozenset(RIGHTS), "guest": frozenset[str]()}
_HOME_NETWORKS = [ipaddress.ip_network(text) for text in ("192.168.0.0/16", "10.0.0.0/8", "172.16.0.0/12")]
_VIRTUAL_INTERFACE = re.compile("docker|br-|veth|virbr|vmnet|vboxnet|lxc|lxd|cni|podman|tun|utun|wg")


def interface_addresses() -> list[tuple[str, str]]:
    """The name and IPv4 address of each of this machine's interfaces. Nothing is sent to find them."""
    return [(card.name, ip.ip) for card in ifaddr.get_adapters() for ip in card.ips if isinstance(ip.ip, str)]


def local_network_host(interfaces: Iterable[tuple[str, str]]) -> str:
    """The private address that a phone is likeliest to reach. A public one is never chosen unasked."""
    ranked = [
        (bool(_VIRTUAL_INTERFACE.match(name)), rank, host)
        for name, host in interfaces
        for rank, network in enumerate(_HOME_NETWORKS)
        if ipaddress.ip_address(host) in network
    ]
    if not ranked:
        raise NetworkError(
            "this machine has no address on a local network: join the phone's Wi-Fi, or give --listen"
        )
    return min(ranked)[2]


@dataclass(frozen=True)
class Share:
    listen: Address
    host: str
    """What the links name. It differs from that of `listen` if that is every interface."""
    access: Access
    own_tokens: bool
    own_certificate: bool

    @staticmethod
    def complete(folder: Path, listen: Address | None, given: Access) -> Share:
        """Choose an address, and take the tokens and the certificate of earlier runs, where none is given."""
        listen = listen or Address(local_network_host(interface_addresses()), DEFAULT_PORT)
        everywhere = listen.host in ("0.0.0.0", "::")
        host = local_network_host(interface_addresses()) if everywhere else listen.host
        tokens = given.tokens or {kept_token(folder, role): rights for role, rights in _ROLES.items()}
        access = Access(tokens, given.certificate or kept_certificate(host))
        return Share(listen, host, access, not given.tokens, given.certificate is None)

    def announcement(self, running: Running) -> str:
        """What to tell the user once the port is open: the warning, the QR code and the links."""
        port = running.others["web"].port
        root = f"https://{Address(self.host, port)}"
        rights = self.access.tokens
        tokens = sorted(rights, key=lambda token: (SCAN not in rights[token], not rights[token]))
        most = rights[tokens[0]]
        editor, guest = (f"#token={quote(token, safe='')}" for token in (tokens[0], tokens[-1]))
        if running.places:
            first = f"{root}/places{editor}"
            links = {"Places, on a phone:": first}
            guests = {"Without changes:": f"{root}/places{guest}"}
            powers = "use the places" + (", scan new ones and delete them." if SCAN in most else ".")
        else:
            first = f"{root}/{editor}"
            links = {"AR, on a phone:": first, "Map, on a desktop:": f"{root}/map{editor}"}
            guests = {"AR, without edits:": f"{root}/{guest}"}
            powers = "use the map" + (" and change its content." if ANNOTATE in most else ".")
        links |= guests if most != rights[tokens[-1]] else {}
        lines = [
            f"Port {port} is open to this machine only, so no phone can reach it."
            if self.listen.is_loopback
            else f"Port {port} of {self.listen.host} is now OPEN TO THE NETWORK, until you press Ctrl-C.",
            f"Whoever has a link below can {powers}",
            "",
            _qr_code(first),
            *(f"{label:{max(map(len, links))}} {link}" for label, link in links.items()),
        ]
        if running.places and running.places.warning:
            lines.append(f"Warning: {running.places.warning}.")
        if self.own_tokens:
            lines.append(f"These links work again on the next run. To revoke them, delete {kept_folder()}")
        if self.own_certificate and self.access.certificate:
            lines += [
                "",
                'The certificate is self-signed, so the browser will warn: "Your connection is not private".',
                '  Chrome: tap "Advanced", then "Proceed".',
                '  Safari: tap "Show Details", then "visit this website".',
                f"  Its SHA-256 fingerprint is {self.access.certificate.fingerprint}",
            ]
        return "\n".join(lines)


def _qr_code(text: str) -> str:
    """The code in block characters, white on black whatever the terminal's own colours are."""
    segno.make(text, micro=False).terminal(drawing := io.StringIO(), compact=True)
    return "".join(f"\x1b[97;40m{row}\x1b[0m\n" for row in drawing.getvalue().splitlines())
