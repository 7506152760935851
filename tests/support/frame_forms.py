"""The ways in which people hold one table. Each function takes it as a plain pandas frame."""

from decimal import Decimal

import pandas as pd
import polars as pl
import pyarrow as pa


def columns_of(table, kind):
    return [name for name, dtype in table.dtypes.items() if dtype.kind == kind]


def text_columns(table):
    return [name for name in table if pd.api.types.infer_dtype(table[name]) == "string"]


def objects(table):
    return table.astype(object).where(table.notna(), None)


def narrow(table):
    """As Stata files give them."""
    names = columns_of(table, "i")
    return table.assign(**{x: pd.to_numeric(table[x], downcast="integer") for x in names})


def decimals(table):
    """As database drivers give them."""

    def convert(column):
        return pd.Series(
            [Decimal(repr(x)) if x == x else None for x in column], table.index, object
        )

    return table.assign(**{name: convert(table[name]) for name in columns_of(table, "f")})


def arrow(table):
    return pa.Table.from_pandas(table, preserve_index=False)


def arrow_in_chunks(table):
    """Each chunk has its own dictionary of the text."""
    whole = arrow(table)
    chunks = pa.concat_tables([whole[: len(whole) // 3], whole[len(whole) // 3 :]])
    for name in text_columns(table):
        parts = pa.chunked_array([part.dictionary_encode() for part in chunks[name].chunks])
        chunks = chunks.set_column(chunks.column_names.index(name), name, parts)
    return chunks


def polars(table, text=pl.String):
    return pl.from_arrow(arrow(table)).cast(dict.fromkeys(text_columns(table), text))


FORMS = {
    "NumPy": lambda table: table,
    "nullable": lambda table: table.convert_dtypes(),
    "Arrow-backed": lambda table: arrow(table).to_pandas(types_mapper=pd.ArrowDtype),
    "objects": objects,
    "narrow": narrow,
    "decimals": decimals,
    "categories": lambda table: table.astype(dict.fromkeys(text_columns(table), "category")),
    "polars": polars,
    "polars, narrow": lambda table: polars(narrow(table), pl.Categorical),
    "polars, decimals": lambda table: polars(decimals(table)),
    "pyarrow": arrow,
    "pyarrow, narrow": lambda table: arrow_in_chunks(narrow(table)),
    "pyarrow, decimals": lambda table: arrow(decimals(table)),
}
