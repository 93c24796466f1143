"""Excel workbooks for the tests of the readers."""

import io

import openpyxl


def workbook(**sheets):
    """The bytes of a file with these rows on each sheet."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(file := io.BytesIO())
    return file.getvalue()
