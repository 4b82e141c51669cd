"""A BitTorrent DHT of libtorrent nodes on loopback, the first of them at the port that is given.

It prints a line once it is up. Each line of "KEY PORT" on stdin is announced, and answered with a
line. It ends when stdin does.
"""

import contextlib
import socket
import sys
import time

import libtorrent


def free_port():
    """libtorrent names its TCP port, and quietly takes another for UDP if that one is in use."""
    while True:
        with socket.socket() as tcp, socket.socket(type=socket.SOCK_DGRAM) as udp:
            tcp.bind(("127.0.0.1", 0))
            with contextlib.suppress(OSError):
                udp.bind(tcp.getsockname())
                return tcp.getsockname()[1]


def node(port):
    return libtorrent.session({
        "listen_interfaces": f"127.0.0.1:{port}",
        # These four would reach beyond this machine.
        "dht_bootstrap_nodes": "",
        "enable_lsd": False,
        "enable_upnp": False,
        "enable_natpmp": False,
        "enable_dht": True,
        # These guard against many nodes at one address, which is all that there is here.
        "dht_restrict_routing_ips": False,
        "dht_restrict_search_ips": False,
        "dht_ignore_dark_internet": False,
        "dht_prefer_verified_node_ids": False,
        "dht_block_ratelimit": 100_000,
        "dht_upload_rate_limit": 10_000_000,
    })


def ask(port, method, arguments):
    with socket.socket(type=socket.SOCK_DGRAM) as link:
        link.settimeout(30)
        query = {"t": "aa", "y": "q", "q": method, "ro": 1, "a": {"id": b"j" * 20, **arguments}}
        link.sendto(libtorrent.bencode(query), ("127.0.0.1", port))
        return libtorrent.bdecode(link.recv(2048))[b"r"]


nodes = [node(port or free_port()) for port in (int(sys.argv[1]), 0, 0)]
while not all(it.is_dht_running() and it.listen_port() for it in nodes):
    time.sleep(0.05)
ports = [it.listen_port() for it in nodes]
for it in nodes:
    for port in set(ports) - {it.listen_port()}:
        it.add_dht_node(("127.0.0.1", port))
print(ports[0], flush=True)

for line in sys.stdin:
    key, announced = bytes.fromhex(line.split()[0]), int(line.split()[1])
    for port in ports:
        token = ask(port, "get_peers", {"info_hash": key})[b"token"]
        ask(port, "announce_peer", {"info_hash": key, "port": announced, "token": token})
    print(announced, flush=True)
