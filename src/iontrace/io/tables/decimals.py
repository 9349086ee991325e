"""Numbers with a decimal comma, or with their digits in groups.

Most show their own meaning: ``12,5``, ``1.234,5``, ``1,234,567``. Only ``1,234`` and ``1.234`` do not, and are settled
by the forms that occur in the whole table.
"""

from collections.abc import Collection

import polars as pl

_LEAD = r"[+-]?[1-9][0-9]{0,2}"
_EXPONENT = r"([eE][+-]?[0-9]+)?"
_GAP = "[ '\u2019\u00a0\u2009\u202f]"

#: A cell has the first form that it fits. In an open form, the mark may be a decimal one or group the thousands.
_FORMS = {
    "open comma": rf"{_LEAD},[0-9]{{3}}",
    "open point": rf"{_LEAD}\.[0-9]{{3}}",
    "decimal comma": rf"([+-]?[0-9]*|{_LEAD}({_GAP}[0-9]{{3}})+),[0-9]+{_EXPONENT}",
    "decimal point": rf"([+-]?[0-9]*|{_LEAD}({_GAP}[0-9]{{3}})+)\.[0-9]+{_EXPONENT}",
    "grouping comma": rf"{_LEAD}(,[0-9]{{3}})+(\.[0-9]+)?",
    "grouping point": rf"{_LEAD}(\.[0-9]{{3}})+(,[0-9]+)?",
    "grouping gap": rf"{_LEAD}({_GAP}[0-9]{{3}})+",
}


def forms_of(text: pl.Series) -> pl.Series:
    """The form of each stripped cell, or null."""
    fits = (pl.when(pl.nth(0).str.contains(f"^{shape}$")).then(pl.lit(form)) for form, shape in _FORMS.items())
    return text.to_frame("cell").select(pl.coalesce(fits)).to_series()


def has_decimal_commas(found: Collection[str]) -> bool:
    return "decimal comma" in found or "grouping point" in found


def unsettled(found: Collection[str]) -> list[str]:
    """The open forms that a table with these forms does not settle.

    ``1.234`` is never a thousand: a piece that has nothing but decimal points is read without a look at the others.
    """
    is_open = {
        "open comma": has_decimal_commas(found) == ("grouping comma" in found),
        "open point": "grouping point" in found or ("decimal comma" in found and "decimal point" not in found),
    }
    return [form for form in is_open if is_open[form] and form in found]


def with_points(text: pl.Series, forms: pl.Series, found: Collection[str]) -> pl.Series:
    """Cells with a decimal point and no groups. Those of no form stay as they are."""
    with_comma = ["decimal comma", "grouping point"]
    if has_decimal_commas(found):
        with_comma.append("open comma")
    cell = pl.col("cell")
    form = pl.col("form")
    bare = cell.str.replace_all(_GAP, "")
    plain = (
        pl.when(form.is_null())
        .then(cell)
        .when(form.is_in(with_comma))
        .then(bare.str.replace_all(".", "", literal=True).str.replace(",", ".", literal=True))
        .otherwise(bare.str.replace_all(",", "", literal=True))
    )
    return pl.DataFrame({"cell": text, "form": forms}).select(plain).to_series().alias(text.name)
