"""Judges the compose lab by what its hosts receive and its links carry. Exits 0 if all is well."""

import os
import sys
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any
from xmlrpc.client import ServerProxy

import plan

FLOWS = 4000
TOLERANCE = 3  # percentage points
MULTICAST_PACKETS = 200
PINGS = 5
TCP_BYTES = 1 << 20
BURST = 20  # BMv2's queues hold 64 packets
FIRST_PORT = 10000
STARTUP_SECONDS = int(os.environ.get("STARTUP_SECONDS", "120"))
IPV6_EXPLICIT_NULL = 2

POLICY, TREE = plan.SCENARIO["policy"][0], plan.SCENARIO["tree"][0]
HEADEND, ENDPOINT = POLICY["headend"], POLICY["endpoint"]
PATHS = {tuple(map(plan.sid, path["segments"])): path for path in POLICY["paths"]}

Stack = tuple[int, ...]
Container = Any  # a Chassis or a Host of node.py, over XML-RPC

verdicts: list[bool] = []


def judge(good: bool, text: str) -> None:
    verdicts.append(good)
    print("  ok  " if good else "  FAIL", text)


def container(name: str) -> Container:
    return ServerProxy(f"http://{name}:{plan.RPC_PORT}")


def host(node: str) -> Container:
    return container(f"host-{node}")


def wait(condition: Callable[[], bool], seconds: float) -> bool:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.02)
    return True


def stacks(protocol: str) -> Counter[tuple[str, Stack]]:
    """Counts the label stacks that have left the headend over `protocol` since the last call."""
    links = [link["ends"] for link in plan.SCENARIO["link"] if HEADEND in link["ends"]]
    seen: Counter[tuple[str, Stack]] = Counter()
    for peer in (end for ends in links for end in ends if end != HEADEND):
        for found, labels in container(peer).take(HEADEND):
            if found == protocol:
                seen[peer, tuple(label for label in labels if label != IPV6_EXPLICIT_NULL)] += 1
    return seen


def on_policy(seen: Counter[tuple[str, Stack]]) -> dict[Stack, int]:
    """The counts of those stacks that are a path of the policy, on that path's first link."""
    return {labels: seen[path["segments"][0], labels] for labels, path in PATHS.items()}


def exchange(
    source: str, destination: str, count: int, receivers: list[str], patience: float = 10
) -> dict[str, Counter[str]]:
    """Sends numbered datagrams, one flow each. Returns how often each host got each."""
    tag = os.urandom(4).hex()
    got: dict[str, Counter[str]] = {node: Counter() for node in plan.NODES}

    def collect(nodes: list[str]) -> int:
        for node in nodes:
            got[node].update(text for text in host(node).take() if text.startswith(tag))
        return min(len(got[node]) for node in nodes)

    def have_arrived(expected: int) -> bool:
        return collect(receivers) >= expected

    for first in range(0, count, BURST):
        numbers = range(first, min(first + BURST, count))
        host(source).send(destination, [(FIRST_PORT + n, f"{tag} {n}") for n in numbers])
        if not wait(partial(have_arrived, numbers.stop), patience):
            break
    time.sleep(0.3)  # for copies that should not come
    collect(plan.NODES)
    return got


def ready() -> bool:
    """Whether the tree reaches its leaves and the policy uses all of its paths."""
    try:
        got = exchange(TREE["root"], plan.GROUP, 1, TREE["leaves"], patience=1)
        stacks("udp")
        exchange(HEADEND, plan.address(ENDPOINT), 5 * BURST, [ENDPOINT], patience=1)
        used = on_policy(stacks("udp"))
        return (
            all(got[leaf] for leaf in TREE["leaves"])
            and all(used[labels] for labels, path in PATHS.items() if path["weight"])
            and host(HEADEND).ping(plan.address(ENDPOINT))
            and host(HEADEND).ping(plan.address_v6(ENDPOINT))
        )
    except OSError:
        time.sleep(1)  # a container has not started yet
        return False


def shares() -> None:
    print(f"Policy {POLICY['name']}: {FLOWS} UDP flows from host-{HEADEND} to host-{ENDPOINT}")
    stacks("udp")
    got = exchange(HEADEND, plan.address(ENDPOINT), FLOWS, [ENDPOINT])[ENDPOINT]
    judge(len(got) == got.total() == FLOWS, f"{len(got)} arrived, in {got.total()} packets")
    seen = stacks("udp")
    used = on_policy(seen)
    total = sum(path["weight"] for path in PATHS.values())
    for labels, path in PATHS.items():
        asked, measured = 100 * path["weight"] / total, 100 * used[labels] / FLOWS
        judge(
            abs(asked - measured) <= TOLERANCE,
            f"via {path['segments'][0]}, labels {list(labels)}:"
            f" asked {asked:.1f}%, measured {measured:.1f}%",
        )
    strays = seen.total() - sum(used.values())
    judge(strays == 0, f"{strays} with other labels")


def copies() -> None:
    print(f"Tree {TREE['name']}: {MULTICAST_PACKETS} packets from host-{TREE['root']}")
    got = exchange(TREE["root"], plan.GROUP, MULTICAST_PACKETS, TREE["leaves"])
    for node, packets in got.items():
        expected = MULTICAST_PACKETS if node in TREE["leaves"] else 0
        judge(
            len(packets) == packets.total() == expected,
            f"host-{node}: {packets.total()} copies of {len(packets)} packets, expected {expected}",
        )


def crosses(protocol: str, what: str, attempt: Callable[[Container], bool]) -> None:
    stacks(protocol)
    worked = attempt(host(HEADEND))
    seen = stacks(protocol)
    carried = sum(on_policy(seen).values())
    judge(worked and 0 < carried == seen.total(), f"{what}: {carried} packets on the policy")


def applications() -> None:
    print("Across the policy, with every MAC learnt")
    v4, v6 = plan.address(ENDPOINT), plan.address_v6(ENDPOINT)
    crosses("icmp", f"ping {v4}", lambda source: all(source.ping(v4) for _ in range(PINGS)))
    crosses("icmpv6", f"ping {v6}", lambda source: all(source.ping(v6) for _ in range(PINGS)))
    crosses("tcp", f"{TCP_BYTES} bytes over TCP", lambda source: source.transfer(v4, TCP_BYTES))


def main() -> int:
    print("Waiting for the network")
    judge(wait(ready, STARTUP_SECONDS), f"it forwards within {STARTUP_SECONDS} s")
    for check in shares, copies, applications:
        try:
            check()
        except OSError as error:
            judge(False, f"a container does not answer: {error}")
    print("PASS" if all(verdicts) else "FAIL")
    return 0 if all(verdicts) else 1


if __name__ == "__main__":
    sys.exit(main())
