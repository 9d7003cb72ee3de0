"""Where the statements of a script begin and end, when PostgreSQL's parser can't read all of them."""

from policy.sql.tokens import tokens


def split_statements(text: str) -> list[tuple[int, int]]:
    """The spans, in characters, of the statements that aren't empty. None includes its semicolon.

    A semicolon ends nothing inside brackets (a rule's actions) or inside a routine's BEGIN ATOMIC ... END.
    """
    spans: list[tuple[int, int]] = []
    head: list[str] = []
    start = end = brackets = 0
    in_body = False
    previous = ""
    for token in tokens(text):
        word = token.value
        if word == ";" and not brackets and not in_body:
            if head:
                spans.append((start, end))
            head = []
            continue
        if not head:
            start = token.start
        if len(head) < 4:
            head.append(word)
        if word == "(":
            brackets += 1
        elif word == ")":
            brackets = max(brackets - 1, 0)
        elif word == "atomic" and previous == "begin" and not brackets and _defines_routine(head):
            in_body = True
        elif word == "end" and previous in (";", "atomic"):  # A body's last statement has its semicolon too.
            in_body = False
        previous, end = word, token.end
    if head:
        spans.append((start, end))
    return spans


def _defines_routine(head: list[str]) -> bool:
    kind = head[3:4] if head[1:3] == ["or", "replace"] else head[1:2]
    return head[0] == "create" and kind in (["function"], ["procedure"])
