"""LIGO_LW as text, so that a test can write what igwn-ligolw would not."""

_TYPES = {str: "lstring", int: "int_4s", float: "real_8"}


def xml_table(name, **columns):
    """Return a table. A column's type is that of its first value."""
    header = "".join(
        f'<Column Name="{name}:{column}" Type="{_TYPES[type(values[0])]}"/>\n'
        for column, values in columns.items()
    )
    rows = ",\n".join(
        ",".join(f'"{cell}"' if isinstance(cell, str) else repr(cell) for cell in row)
        for row in zip(*columns.values(), strict=True)
    )
    stream = f'<Stream Name="{name}:table" Type="Local" Delimiter=",">\n{rows}\n</Stream>\n'
    return f'<Table Name="{name}:table">\n{header}{stream}</Table>\n'


def document(*tables):
    return f"<?xml version='1.0' encoding='utf-8'?>\n<LIGO_LW>\n{''.join(tables)}</LIGO_LW>\n"
