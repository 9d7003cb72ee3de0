"""The two framing loops, driven without a socket: how the bytes are cut up never matters, and no bytes crash them."""

import math
from types import SimpleNamespace

from hypothesis import given, settings
from hypothesis import strategies as st

from proxy.session.relay.link import Link
from proxy.session.relay.pending import QUERIED, Pending
from proxy.session.relay.replies import Replies
from proxy.session.relay.requests import Requests
from proxy.session.transaction import Transaction
from proxy.wire import frontend
from proxy.wire.rows import skip_rows
from tests.support import wire as w

seeded = settings(derandomize=True, max_examples=300, deadline=None, database=None)
cuts = st.lists(st.integers(0, 3000), max_size=12)
# Bodies that look like headers are the ones that could mislead a loop.
bodies = st.lists(st.sampled_from([b"D\0\0\0\4", b"Z\0\0\0\5I", b"\0", b"D", b"x" * 90]), max_size=4).map(b"".join)
READERS = {
    "query": frontend.read_query,
    "parse": frontend.read_parse,
    "bind": frontend.read_result_formats,
    "execute": frontend.read_execute,
    "describe": frontend.read_target,
    "close": frontend.read_target,
    "sync": len,
    "run": lambda frames: frontend.read_result_formats(frames[: frontend.read_header(frames)[1] + 1]),
}
VALID = [w.query("SELECT 1"), w.parse("SELECT $1", "s", [23]), w.bind(b"1", None), w.execute(), w.close(b"S"), w.SYNC]
VALID += [w.run("SELECT 1") + w.SYNC, w.bind() + w.execute() + w.SYNC]


def chunks(data, at):
    edges = [0, *sorted(at), len(data)]
    return [data[start:end] for start, end in zip(edges, edges[1:], strict=False) if data[start:end]]  # noqa: RUF007


def from_client(pieces):
    """What goes upstream, and the SQLSTATEs with which the session ends."""
    sent, endings = [], []
    store = SimpleNamespace(lease=SimpleNamespace(until=math.inf))
    session = SimpleNamespace(transaction=Transaction(None), services=SimpleNamespace(store=store))
    session.end = session.client_left = endings.append
    session.expect = lambda length: None
    session.link = Link(SimpleNamespace(write=sent.append), Replies(None, session, None), session.transaction, 0)

    def passing(read):
        return lambda frame: (read(frame), session.link.stream(frame))

    requests = Requests(None, session, SimpleNamespace(**{name: passing(read) for name, read in READERS.items()}))
    for piece in pieces:
        requests.data_received(piece)
    return b"".join(sent), [ending and ending.sqlstate for ending in endings]


@seeded
@given(st.lists(st.sampled_from(VALID), max_size=30), cuts)
def test_whole_messages_pass_however_they_are_cut(frames, at):
    data = b"".join(frames)
    assert from_client(chunks(data, [cut % (len(data) + 1) for cut in at])) == (data, [])


@seeded
@given(st.lists(st.sampled_from(VALID), min_size=1, max_size=8), st.integers(0), st.binary(max_size=6), cuts)
def test_damaged_messages_end_in_a_protocol_violation_at_worst(frames, where, junk, at):
    data = b"".join(frames)
    where %= len(data)
    data = (data[:where] + junk + data[where + 1 :]).replace(b"F", b"?")
    sent, endings = whole = from_client([data])
    assert set(endings) <= {"08P01", None}
    assert data.startswith(sent) or b"d" in junk or b"c" in junk or b"f" in junk
    assert from_client(chunks(data, [cut % len(data) for cut in at])) == whole


@seeded
@given(
    st.lists(st.lists(st.tuples(bodies, st.integers(1, 40)), max_size=4), min_size=1, max_size=3),
    cuts,
    st.integers(0, 1),
)
def test_results_pass_unchanged_and_end_what_is_pending(results, at, unanswered):
    rows = [b"".join(w.frame(b"D", body) * times for body, times in result) for result in results]
    data = b"".join(w.frame(b"T") + each + w.frame(b"C", b"SELECT\0") + w.frame(b"Z", b"T") for each in rows)
    written = []
    transaction = Transaction(None)
    replies = Replies(None, SimpleNamespace(transaction=transaction), written.append)
    replies.pending.extend(Pending(QUERIED) for _ in range(len(results) + unanswered))
    for piece in chunks(data, at):
        replies.data_received(piece)
    assert (b"".join(written), len(replies.pending), transaction.in_block) == (data, unanswered, True)


@seeded
@given(st.lists(st.tuples(bodies, st.integers(1, 200)), min_size=1, max_size=5), bodies)
def test_a_run_of_rows_ends_at_the_first_other_message(runs, other):
    rows = b"".join(w.frame(b"D", body) * times for body, times in runs)
    assert skip_rows(rows + w.frame(b"C", other) + rows, 0, 5 + len(runs[0][0])) == len(rows)
