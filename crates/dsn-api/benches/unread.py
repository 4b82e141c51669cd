#!/usr/bin/env python3
"""What HTTP clients that never read cost a node. Linux only. See docs/reference/limits.md.

For each number of connections it starts an archive on loopback, and has each connection ask for one
of the first eight blocks. It then times /health and a client that reads, waits until every request
is answered or closed, and prints the node's peak memory.
"""

import argparse
import base64
import http.client
import json
import pathlib
import resource
import select
import socket
import subprocess
import tempfile
import time

LOGIN = "Basic " + base64.b64encode(b"bench:bench").decode()


def request(kind: str, block: str) -> tuple[str, str, str]:
    """The method, path and body."""
    if kind == "batch":
        return "POST", "/", json.dumps([{"method": "getblock", "params": [block, 0]}] * 50)
    if kind == "range":
        return "POST", "/api/v1/recover", json.dumps({"blocks": "1..32"})
    return "GET", f"/rest/block/{block}.{kind}", ""


def fetch(port: int, path: str, patience: float) -> bytes:
    client = http.client.HTTPConnection("127.0.0.1", port, timeout=patience)
    client.request("GET", path)
    return client.getresponse().read()


def timed(port: int, path: str, patience: float) -> str:
    start = time.monotonic()
    try:
        fetch(port, path, patience)
    except (OSError, http.client.HTTPException) as error:
        return type(error).__name__
    return f"{time.monotonic() - start:.1f} s"


def peak_mb(node: subprocess.Popen[bytes]) -> int:
    status = pathlib.Path(f"/proc/{node.pid}/status").read_text()
    return int(status.split("VmHWM:")[1].split()[0]) * 1024 // 10**6


def measure(args: argparse.Namespace, node: subprocess.Popen[bytes], data: str, count: int) -> None:
    api = pathlib.Path(data, "api")
    while not api.exists():
        assert node.poll() is None, "the node did not start"
        time.sleep(0.1)
    port = int(api.read_text().split()[0].rsplit(":", 1)[1])
    answers = [fetch(port, f"/rest/blockhashbyheight/{n}.hex", 60) for n in range(1, 9)]
    blocks = [block.decode().strip() for block in answers]
    idle, clients, waiting = peak_mb(node), [], select.poll()
    for n in range(count):
        method, path, body = request(args.kind, blocks[n % len(blocks)])
        clients.append(socket.create_connection(("127.0.0.1", port)))
        head = f"{method} {path} HTTP/1.1\r\nAuthorization: {LOGIN}\r\n"
        head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
        clients[-1].sendall((head + body).encode())
        waiting.register(clients[-1], select.POLLIN)
    end = time.monotonic() + args.seconds
    health = timed(port, "/health", args.seconds)
    reader = timed(port, f"/rest/block/{blocks[0]}.bin", args.seconds)
    while len(waiting.poll(0)) < count and time.monotonic() < end:
        time.sleep(0.2)
    time.sleep(1)
    print(
        f"{args.kind}, {count} connections: peak {peak_mb(node)} MB from {idle}, /health {health}, "
        f"a reader {reader}, {count - len(waiting.poll(0))} still waiting",
        flush=True,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("dsn", help="the binary")
    parser.add_argument("chain", help="a regtest chain of 32 or more full blocks")
    parser.add_argument("connections", type=int, nargs="+")
    parser.add_argument("--kind", choices=["json", "hex", "bin", "batch", "range"], default="json")
    parser.add_argument("--seconds", type=float, default=120, help="the longest wait")
    args = parser.parse_args()
    files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (files, files))
    with tempfile.TemporaryDirectory() as data:
        flags = ["--data-dir", data, "--network", "regtest", "--archive", "--log", "error"]
        subprocess.run([args.dsn, "import", args.chain, *flags], check=True, capture_output=True)
        flags += ["--listen", "/ip4/127.0.0.1/tcp/0", "--api", "127.0.0.1:0", "--no-discovery"]
        flags += ["--rpc-user", "bench", "--rpc-password", "bench"]
        for count in args.connections:
            pathlib.Path(data, "api").unlink(missing_ok=True)
            node = subprocess.Popen([args.dsn, "node", *flags], stdout=subprocess.DEVNULL)
            try:
                measure(args, node, data, count)
            finally:
                node.kill()
                node.wait()


if __name__ == "__main__":
    main()
