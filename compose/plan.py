"""The scenario, and the addresses and labels that `p4pcc-lab` gives its nodes."""

import tomllib
from pathlib import Path

SCENARIO = tomllib.loads(Path(__file__).with_name("scenario.toml").read_text())
NODES: list[str] = [node["name"] for node in SCENARIO["node"]]

GROUP = "232.1.1.1"
UDP_PORT = 5001
TCP_PORT = 5002
RPC_PORT = 5003


def number(node: str) -> int:
    return NODES.index(node) + 1


def sid(node: str) -> int:
    return 16000 + number(node)


def address(node: str, host: int = 2) -> str:
    """On the link to a node's host, 1 is the switch and 2 the host."""
    return f"10.{number(node)}.1.{host}"


def address_v6(node: str, host: int = 2) -> str:
    return f"2001:db8:{0xA000 + number(node):x}:1::{host}"
