"""Print to the terminal safely."""

import sys


def say(text: str, *, to_stderr: bool = False) -> None:
    """Print with no credentials, and with no control character that a file's name may hold."""
    from scalegmrf.storage.locations import redact

    stream = sys.stderr if to_stderr else sys.stdout
    plain = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in redact(text))
    encoding = stream.encoding or "utf-8"
    print(plain.encode(encoding, "backslashreplace").decode(encoding), file=stream)


def report(kind: str, message: object) -> None:
    say(f"{kind}: {message}", to_stderr=True)
