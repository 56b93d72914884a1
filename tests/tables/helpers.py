"""What several test modules share."""

from pathlib import Path


def text(header, *columns):
    return "\n".join(",".join(map(str, row)) for row in (header, *zip(*columns, strict=True)))


FORMS = sorted(path for path in Path(__file__).parent.glob("forms/*") if path.is_dir())
