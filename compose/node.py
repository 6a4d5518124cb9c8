"""The main process of a chassis or a host: makes its links, then serves check.py.

    node.py chassis NAME PEER...
    node.py host NAME NODE

A link is a VXLAN tunnel that is named after its port, so nothing depends on the order in which
Docker attaches interfaces.
"""

import hashlib
import os
import socket
import subprocess
import sys
import threading
import time
import zlib
from collections.abc import Callable
from typing import TypeVar
from xmlrpc.server import SimpleXMLRPCServer

import plan

HOST_MTU = 1500
SWITCH_MTU = 2000  # leaves room for labels
ETHERTYPE_MPLS = 0x8847
PROTOCOLS = {1: "icmp", 6: "tcp", 17: "udp", 58: "icmpv6"}

T = TypeVar("T")
Frame = tuple[str, list[int]]


def run(command: str) -> None:
    subprocess.run(command.split(), check=True, stdout=subprocess.DEVNULL)


def background(function: Callable[..., None], *arguments: object) -> None:
    threading.Thread(target=function, args=arguments, daemon=True).start()


def resolve(name: str) -> str:
    while True:
        try:
            return socket.gethostbyname(name)
        except socket.gaierror:
            time.sleep(0.5)  # its container has not started yet


def link(interface: str, name: str, peer: str, mtu: int) -> None:
    vni = zlib.crc32(" ".join(sorted([name, peer])).encode()) & 0xFFFFFF
    run(
        f"ip link add {interface} mtu {mtu} type vxlan id {vni} remote {resolve(peer)}"
        " dstport 4789 nolearning"
    )
    # BMv2 would forward unfinished checksums and merged segments as they are.
    run(f"ethtool --offload {interface} tx off gso off gro off")


class Chassis:
    """Notes the labelled frames that arrive from each peer."""

    def __init__(self, name: str, *peers: str) -> None:
        self._seen: dict[str, list[Frame]] = {peer: [] for peer in peers}
        for port, peer in enumerate(peers, 1):
            interface = f"port{port}"
            link(interface, name, peer, SWITCH_MTU)
            run(f"ip link set {interface} arp off addrgenmode none")
            run(f"ip link set {interface} up")
            capture = socket.socket(socket.AF_PACKET, socket.SOCK_DGRAM)
            capture.bind((interface, ETHERTYPE_MPLS))
            background(self._watch, capture, peer)

    def _watch(self, capture: socket.socket, peer: str) -> None:
        while True:
            try:
                packet = capture.recv(SWITCH_MTU)
            except OSError:
                continue  # the link went down; the socket resumes with it
            labels = []
            while len(packet) >= 4:
                entry, packet = int.from_bytes(packet[:4]), packet[4:]
                labels.append(entry >> 12)
                if entry & 0x100:
                    break
            if len(packet) >= 20:
                protocol = packet[9] if packet[0] >> 4 == 4 else packet[6]
                self._seen[peer].append((PROTOCOLS.get(protocol, "other"), labels))

    def take(self, peer: str) -> list[Frame]:
        """The protocol and labels of each frame since the last call."""
        return drain(self._seen[peer])


class Host:
    """A host with a default route and no static neighbour."""

    def __init__(self, name: str, node: str) -> None:
        link("port1", name, node, HOST_MTU)
        run("ip link set port1 up")
        run(f"ip address add {plan.address(node)}/24 dev port1")
        run(f"ip address add {plan.address_v6(node)}/64 dev port1 nodad")
        run(f"ip route replace default via {plan.address(node, 1)}")
        run(f"ip route replace default via {plan.address_v6(node, 1)}")

        self._address = socket.inet_aton(plan.address(node))
        self._received: list[str] = []
        udp = socket.socket(type=socket.SOCK_DGRAM)
        udp.bind(("", plan.UDP_PORT))
        membership = socket.inet_aton(plan.GROUP) + self._address
        udp.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, membership)
        background(self._receive, udp)
        background(self._digest, socket.create_server(("", plan.TCP_PORT)))

    def _receive(self, udp: socket.socket) -> None:
        while True:
            self._received.append(udp.recv(HOST_MTU).decode(errors="replace"))

    def _digest(self, server: socket.socket) -> None:
        while True:
            connection, _ = server.accept()
            connection.settimeout(30)
            try:
                with connection, connection.makefile("rb") as stream:
                    connection.sendall(hashlib.sha256(stream.read()).digest())
            except OSError:
                pass  # the sender reports it

    def take(self) -> list[str]:
        """The text of each datagram since the last call."""
        return drain(self._received)

    def send(self, destination: str, datagrams: list[tuple[int, str]]) -> None:
        """Sends each (source port, text)."""
        for port, text in datagrams:
            with socket.socket(type=socket.SOCK_DGRAM) as udp:
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, self._address)
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, 64)
                udp.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_LOOP, 0)
                udp.bind(("", port))
                udp.sendto(text.encode(), (destination, plan.UDP_PORT))

    def ping(self, destination: str) -> bool:
        command = ["ping", "-c", "1", "-W", "2", "--", destination]
        return subprocess.run(command, capture_output=True, check=False).returncode == 0

    def transfer(self, destination: str, size: int) -> bool:
        """Whether `size` random bytes arrive intact over TCP."""
        data = os.urandom(size)
        try:
            with socket.create_connection((destination, plan.TCP_PORT), timeout=30) as tcp:
                tcp.sendall(data)
                tcp.shutdown(socket.SHUT_WR)
                return tcp.makefile("rb").read() == hashlib.sha256(data).digest()
        except OSError:
            return False


def drain(items: list[T]) -> list[T]:
    """Empties a list that another thread appends to."""
    taken = items[:]
    del items[: len(taken)]
    return taken


if __name__ == "__main__":
    role, name, *peers = sys.argv[1:]
    node = {"chassis": Chassis, "host": Host}[role](name, *peers)
    server = SimpleXMLRPCServer((resolve(name), plan.RPC_PORT), logRequests=False, allow_none=True)
    server.register_instance(node)
    server.serve_forever()
