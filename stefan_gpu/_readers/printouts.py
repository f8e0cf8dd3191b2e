"""What `print` writes for a pandas frame or series, as text that tabs part."""

import re

from .._base.errors import FileError

_SERIES_FOOTER = re.compile(r"(Freq: \S+, )?(Name: (?P<name>.*?), )?(Length: \d+, )?dtype: \S+")
_SIZE = re.compile(r"\[\d+ rows x \d+ columns\]")
_HIDDEN = re.compile(r"(^|\s)\.\.\.?\s+\.\.\.?(\s|$)|^\s*\.\.\.?\s*$|\s\.\.\.(\s|$)|\s\\$")
_TAIL = 200  # characters at the end of a file, which hold a footer if it has one


def as_tabbed(text: str, name: str) -> str | None:
    """Return a printout with tabs between its cells, or None if the text is not a printout."""
    footer = text[-_TAIL:].rstrip().rpartition("\n")[2].strip()
    series = _SERIES_FOOTER.fullmatch(footer)
    has_footer = series or _SIZE.fullmatch(footer)
    if "\t" in text or not (has_footer or text.lstrip("\r\n")[:1] == " "):
        return None
    lines = [line.rstrip() for line in text.rstrip().splitlines()][: -1 if has_footer else None]
    if not any(lines):
        return ""
    tabbed = _series(lines, series["name"] or "value") if series else _frame(lines)
    if has_footer or tabbed is not None:
        _check_nothing_is_hidden(lines, name)
    return tabbed


def _check_nothing_is_hidden(lines: list[str], name: str) -> None:
    for number, line in enumerate(lines, start=1):
        if _HIDDEN.search(line):
            raise FileError(
                f"{name}, line {number}: this printout hides or wraps rows or columns: "
                "save the table with to_csv"
            )


def _series(lines: list[str], title: str) -> str:
    """The index's name has a line of its own. Without one, the header takes none."""
    rows = [re.split(r"\s{2,}(?=\S+$)|\s(?=-\S+$)", line) for line in lines]
    if rows and len(rows[0]) == 1:
        rows[0].append(title)
    else:
        rows.insert(0, ["", title])
    return "\n".join("\t".join(row) for row in rows)


def _frame(lines: list[str]) -> str | None:
    """The index is aligned to the left, under no name, and the columns to the right."""
    first = next(number for number, line in enumerate(lines) if line)
    header, below = lines[first], [line for line in lines[first + 1 :] if line]
    index_name = below.pop(0) if len(below) > 1 and len(below[0]) < len(header) else ""
    if not below or any(len(row) != len(header) or row[0] == " " for row in below):
        return None
    cuts = _cuts(header, [index_name.ljust(len(header)), *below], below)
    if cuts is None:
        return None

    def parted(line: str) -> str:
        return "\t".join(line[a:b].strip() for a, b in zip([0, *cuts], cuts, strict=False))

    tabbed = [""] * first + [index_name + parted(header)]
    if index_name:
        tabbed.append("")
    return "\n".join([*tabbed, *map(parted, below)])


def _cuts(header: str, indexed: list[str], rows: list[str]) -> list[int] | None:
    """Where the index and each column end."""
    ends = [
        word.end()
        for word in re.finditer(r"\S+", header)
        if all(row[word.end() - 1] != " " and row[word.end() :][:1] in " " for row in rows)
    ]
    start = len(header) - len(header.lstrip())
    gaps = [at for at in range(1, start) if all(line[at] == " " for line in indexed)]
    if not gaps or ends[-1:] != [len(header)]:
        return None
    wide = [at for at in gaps if at + 1 in gaps]
    return [(wide or gaps[-1:])[0], *ends]
