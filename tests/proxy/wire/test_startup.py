import random

from policy.errors import SqlError
from proxy.wire.messages import error_response, parse_fields
from proxy.wire.startup import Startup, parse_packet, startup_packet


def test_a_startup_packet_is_either_refused_or_read_without_loss():
    dice = random.Random(0)
    read = 0
    for _ in range(5000):
        body = b"\0\3\0\0" + b"".join(dice.choices([b"\0", b"\0", b"user", b"\xff", b"\xc3\xa9"], k=dice.randrange(9)))
        try:
            packet = parse_packet(body)
        except SqlError as error:
            refused = error.sqlstate
        else:
            assert isinstance(packet, Startup)
            assert startup_packet(packet.parameters)[4:] == body
            read += 1
    assert read > 50
    assert refused == "08P01"


def test_a_users_text_cannot_add_fields_to_an_error():
    fields = parse_fields(error_response(SqlError("42501", "name\0C00000 €"), codec="latin-1")[5:])
    assert (fields[b"C"], fields[b"M"]) == (b"42501", b"name?C00000 ?")
