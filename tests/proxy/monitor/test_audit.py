import asyncio
import json
import os
import socket
from contextlib import asynccontextmanager

from proxy.monitor import Recorder, audit
from proxy.monitor.audit import AuditFeed, AuditFile, entry
from proxy.monitor.cells import Cells


@asynccontextmanager
async def worker(file: AuditFile, cells: Cells):
    ours, theirs = socket.socketpair()
    sent = file.attach(ours)
    transport, _ = await asyncio.get_running_loop().create_unix_connection(asyncio.Protocol, sock=theirs)
    try:
        yield AuditFeed(transport, cells)
    finally:
        transport.abort()
        await asyncio.sleep(0)
        sent.set_result(cells.read("audit_sent"))


async def test_a_name_cannot_break_a_line(tmp_path, new_actor, deny):
    file, cells, role = AuditFile(str(tmp_path / "audit")), Cells(), 'x"}\n{"forged": "\u2028\x1b[2J'
    async with worker(file, cells) as feed:
        deny(Recorder(cells, feed), new_actor("acme", [role]))
    file.finish(30)
    (line,) = (tmp_path / "audit").read_text().splitlines()
    assert line.isprintable()
    assert json.loads(line)["roles"] == [role]


async def test_a_full_disk_loses_lines_and_counts_them():
    file, cells = AuditFile("/dev/full"), Cells()
    async with worker(file, cells) as feed:
        for _ in range(50):
            feed.write_soon(entry("login", "deny", {}))
        await feed.flush(30)
    file.finish(30)
    assert file.lost == 50


async def test_every_line_is_written_whole_or_counted_when_the_disk_stalls_and_the_worker_dies(tmp_path, monkeypatch):
    monkeypatch.setattr(audit, "BUFFER_BYTES", 500_000)
    os.mkfifo(tmp_path / "stalled")
    with open(os.open(tmp_path / "stalled", os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as disk:
        file, cells = AuditFile(str(tmp_path / "stalled")), Cells()
        async with worker(file, cells) as feed:
            for _ in range(5000):
                feed.write(entry("login", "deny", {"padding": "x" * 1000}))
        finishing = asyncio.create_task(asyncio.to_thread(file.finish, 30))
        written = b""
        while (finished := finishing.done(), chunk := disk.read(65536)) != (True, None):
            written += chunk or b""
            await asyncio.sleep(0.001)
    assert finished
    lines = [json.loads(line) for line in written.splitlines()]
    assert min(len(lines), file.lost, cells.read("audit_lost")) > 0
    assert len(lines) + file.lost + cells.read("audit_lost") == 5000
