"""What a summary can say about how a table was read. ``Table.notes`` has each with ``about_file``."""

from iontrace.notes import note


@note
def chosen_sheet(sheet: str) -> str:
    return f"read the sheet {sheet!r}, and no other."


@note
def windows_encoding() -> str:
    return "not UTF-8, so read as Windows-1252. If names look wrong, save the file as UTF-8."


@note
def lines_above_header(header_line: int) -> str:
    return f"took line {header_line} for the header, and skipped what is above it."


@note
def trailing_empty_field() -> str:
    return "the rows end in an empty field that the header lacks, which was ignored."


@note
def ignored_row_names() -> str:
    return "the first column has no name. It was taken for row names, and ignored."


@note
def ragged_rows() -> str:
    return "some rows have fewer fields than the header. Their last columns were taken to be empty."


@note
def number_format(has_decimal_comma: bool, has_thousands_separators: bool) -> str:
    mark = "comma" if has_decimal_comma else "point"
    separators = " and thousands separators" if has_thousands_separators else ""
    return f"read numbers with a decimal {mark}{separators}."
