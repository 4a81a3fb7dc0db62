"""Files as people save them give the same table, or a message that names the cause."""

import bz2
import gzip
import io
import lzma
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from reference import assert_close

import mivque
from mivque._io import delimited, origin
from mivque._io.advice import offering
from mivque._runtime import memory

RECORDS = [
    ["animal", "herd", "weight", "fat"],
    ["007", "Höhe", "12.5", "0"],
    ["7", "Vallée", "", "-3.25"],
    ["1E5", "Höhe", "1300.75", "4"],
    ["12345678901234567890", "Nord", "9", ""],
]
PEDIGREE = [["animal", "sire", "dam"], ["007", "", ""], ["7", "", ""], ["Zoë", "007", "7"], ["1E5", "007", "Zoë"]]


def text(rows, separator=",", end="\n", cell=lambda value: value):
    return "".join(separator.join(map(cell, row)) + end for row in rows)


def filled(value):
    return value or "NA"


def workbook(rows, title=False):
    def typed(cell):
        return float(cell) if "." in cell else int(cell) if cell in ("0", "4", "7", "9") else cell or None

    frame = pd.DataFrame(
        [["Trial of 2024"] + [None] * (len(rows[0]) - 1), [None] * len(rows[0])] * title
        + [list(map(typed, row)) for row in rows],
        dtype=object,
    )
    frame.to_excel(buffer := io.BytesIO(), header=False, index=False)
    return buffer.getvalue()


def parquet(rows):
    frame = pd.DataFrame(rows[1:], columns=rows[0]).replace("", None)
    return frame.astype(dict.fromkeys({"weight", "fat"} & set(frame), float)).to_parquet()


def zipped(**files):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def numbered(rows, heading):
    return [[*heading, *rows[0]]] + [[str(i + 1), *row] for i, row in enumerate(rows[1:])]


FORMS = {
    "clean": text,
    "byte-order mark": lambda rows: text(rows).encode("utf-8-sig"),
    "utf-16": lambda rows: text(rows, "\t", "\r\n").encode("utf-16"),
    "utf-16 without a mark": lambda rows: text(rows).encode("utf-16-be"),
    "cp1252": lambda rows: text(rows).encode("cp1252"),
    "semicolons and decimal commas": lambda rows: text(rows, ";", cell=lambda value: value.replace(".", ",")),
    "tabs and decimal commas": lambda rows: text(rows, "\t", cell=lambda value: value.replace(".", ",")),
    "declared separator": lambda rows: "sep=;\n" + text(rows, ";"),
    "bars": lambda rows: text(rows, "|"),
    "runs of spaces": lambda rows: text(rows, " ", cell=lambda value: filled(value).rjust(22)),
    "windows line ends": lambda rows: text(rows, end="\r\n"),
    "old mac line ends": lambda rows: text(rows, end="\r"),
    "no last line end": lambda rows: text(rows)[:-1],
    "title rows": lambda rows: "Trial of 2024\nExported by the herd book,,\n\n" + text(rows),
    "comments": lambda rows: "# weights in kg\n" + text(rows[:3]) + "# second batch\n" + text(rows[3:]),
    "empty rows": lambda rows: "\n" + text(rows[:2]) + "\n,,\n  \n" + text(rows[2:]) + ",,\n\n",
    "empty columns": lambda rows: text(rows, end=",,\n"),
    "stray spaces": lambda rows: text(rows, cell=lambda value: f" {value}\u00a0 "),
    "quotes": lambda rows: text(rows, cell=lambda value: f'"{value}"'),
    "header case": lambda rows: text([[name.upper() for name in rows[0]], *rows[1:]]),
    "header repeated": lambda rows: text(rows[:3]) + text([rows[0], *rows[3:]]),
    "R's write.csv": lambda rows: text(numbered(rows, [""]), cell=lambda value: f'"{value}"'),
    "R's write.table": lambda rows: text(numbered(rows, []), " ", cell=lambda value: f'"{value}"' if value else "NA"),
    "dots for missing": lambda rows: text(rows, cell=lambda value: value or "."),
    "gzip": lambda rows: gzip.compress(text(rows).encode()),
    "bzip2": lambda rows: bz2.compress(text(rows).encode()),
    "xz": lambda rows: lzma.compress(text(rows).encode()),
    "zip": lambda rows: zipped(table=text(rows)),
    "xlsx": workbook,
    "xlsx with a title": lambda rows: workbook(rows, title=True),
    "parquet": parquet,
}


def file_of(content):
    return io.BytesIO(content.encode() if isinstance(content, str) else content)


@pytest.mark.parametrize("form", FORMS)
def test_records_in_every_saved_form(form):
    frame = mivque.read_records(file_of(FORMS[form](RECORDS))).rename(columns=str.lower)
    assert list(frame) == RECORDS[0]
    assert frame[["animal", "herd"]].to_numpy().tolist() == [row[:2] for row in RECORDS[1:]]
    np.testing.assert_array_equal(frame[["weight", "fat"]], [[12.5, 0], [np.nan, -3.25], [1300.75, 4], [9, np.nan]])


def parents(pedigree):
    return sorted(pedigree.to_frame().iloc[:, :3].fillna("").to_numpy().tolist())


@pytest.mark.parametrize("form", FORMS)
def test_pedigrees_in_every_saved_form(form):
    pedigree = mivque.read_pedigree(file_of(FORMS[form](PEDIGREE)))
    assert parents(pedigree) == sorted(PEDIGREE[1:])
    assert pedigree.inbreeding["1E5"] == 0.25


@pytest.mark.parametrize("header", ["", "animal sire dam\n", "ID Father Mother\n", "Tier Vater Mutter\n", "V1 V2 V3\n"])
@pytest.mark.parametrize("prefix", ["", "US"])
def test_a_header_is_never_an_animal_nor_an_animal_a_header(header, prefix):
    rows = [[prefix + str(number) for number in row] for row in ([5, 3, 4], [3, 1, 2], [4, 1, 2])]
    pedigree = mivque.read_pedigree(file_of(header + text(rows, "   ")))
    assert sorted(pedigree.ids) == [f"{prefix}{i}" for i in range(1, 6)]


def test_pedigree_columns_are_found_by_name_or_named():
    expected = [["1", "", ""], ["2", "", ""], ["3", "1", "2"]]
    assert parents(mivque.read_pedigree(file_of("Mother,sex,ID,Father\n2,F,3,1\n"))) == expected
    assert parents(mivque.read_pedigree(file_of("k,v,m,x\n2,1,3,F\n"), columns=["m", "v", "k"])) == expected
    assert parents(mivque.read_pedigree(file_of("3 1 2 1999\n"), columns=["id", "sire", "dam", "year"])) == expected
    assert parents(mivque.read_pedigree(file_of("3 2 1\n"), columns=["id", "dam", "sire"])) == expected
    assert parents(mivque.read_pedigree(file_of("3 1 2\n1 -9 -9\n"), missing=-9)) == expected


def test_headerless_records_with_codes_by_column():
    frame = mivque.read_records(file_of("  1  0 5.5\n  2  1 0.0\n"), columns=["id", "sex", "y"], missing={"y": 0})
    np.testing.assert_array_equal(frame, [[1, 0, 5.5], [2, 1, np.nan]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("1,2\n3,4\n", "no header.*columns="),
        ("a,a\n1,2\n", "several columns named 'a'"),
        ("id,w\nA,1\nB,2,5\nC,3\n", "Line 3 .* 3 fields where 2"),
        ("id w x\n1 2 3\n4 5\n6 7 8\n", "Line 3 .* 2 fields where 3"),
        ('id,w\n1,"2\n3,4\n', "Line 2 .* quote"),
        ('id,w\n1,"1,234"\n2,"2,500"\n', "decimal or a thousands mark.*decimal="),
        (b"\x1f\x8b\x08 cut short", "damaged gzip"),
        (b"PK\x03\x04 cut short", "not a readable xlsx"),
        (b"\xfd7zXZ\x00 cut short", "damaged xz"),
        pytest.param(zipped(first="a,b", second="c,d"), "'first', 'second'. Unpack it", id="two files"),
        (b"PAR1 cut short PAR1", "damaged Parquet"),
        (b"\xd0\xcf\x11\xe0 old", "Save it as xlsx"),
        (b"a,b\n1,2\n3,\x00\n", "not a text file"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(content, message):
    with pytest.raises(mivque.InputError, match=message):
        mivque.read_records(file_of(content))


def test_an_option_settles_an_ambiguous_file():
    content = 'id,w\n1,"1,234"\n2,"2,500"\n'
    assert mivque.read_records(file_of(content), decimal=",")["w"].tolist() == [1.234, 2.5]
    assert mivque.read_records(file_of(content), decimal=".")["w"].tolist() == [1234, 2500]
    greek = "id,herd\n1,βγ\n".encode("cp1253")
    with pytest.warns(mivque.MivqueWarning, match="not UTF-8.*encoding="):
        mivque.read_records(file_of(greek))
    assert mivque.read_records(file_of(greek), encoding="cp1253")["herd"][0] == "βγ"
    assert mivque.read_records(file_of("id,w\n1.10,2\n1.1,3\n"), text="id")["id"].tolist() == ["1.10", "1.1"]


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(mivque.InputError, match=r"absent\.csv"):
        mivque.read_pedigree(tmp_path / "absent.csv")


def test_polars_frames_are_taken_directly():
    population = mivque.simulate(200, 2)

    def estimates(convert):
        random = [
            mivque.Random("animal", mivque.Pedigree(convert(population.pedigree.replace(0, None).astype("Int64"))))
        ]
        return mivque.Model("t1 + t2 ~ sex", convert(population.records), random).fit().components["estimate"]

    assert_close(estimates(pl.from_pandas), estimates(pd.DataFrame))


def test_genotypes_from_a_table_and_from_plink_files(tmp_path):
    from bed_reader import to_bed

    counts = np.random.default_rng(0).integers(3, size=(6, 30)).astype(float)
    counts[2, 3], ids = np.nan, [f"0{i}" for i in range(6)]
    centred = np.nan_to_num(counts - np.nanmean(counts, axis=0))
    p = np.nanmean(counts, axis=0) / 2
    to_bed(tmp_path / "herd.bed", counts, {"iid": ids})
    pd.DataFrame(counts, pd.Index(ids, name="id")).add_prefix("snp").fillna(5).to_csv(tmp_path / "herd.csv")
    for name, options in (("herd.bed", {}), ("herd", {}), ("herd.csv", {"missing": 5})):
        with pytest.warns(mivque.MivqueWarning, match="1 missing genotype"):
            matrix = mivque.genomic_relationship(tmp_path / name, **options).to_frame()
        assert_close(matrix.loc[ids, ids], centred @ centred.T / (2 * p @ (1 - p)))
    with pytest.raises(mivque.InputError, match=r"'02' has the genotype 5 at marker 'snp3'.*missing="):
        mivque.genomic_relationship(tmp_path / "herd.csv")


def test_a_space_in_every_id_does_not_make_the_commas_decimal():
    read = mivque.read_records(io.StringIO("id,y\ncow 12,5\ncow 13,7\ncow 14,6\n"))
    assert read.to_dict("list") == {"id": ["cow 12", "cow 13", "cow 14"], "y": [5, 7, 6]}


def test_a_row_of_totals_is_no_record():
    with pytest.warns(mivque.MivqueWarning, match="'Total' on line 4"):
        assert mivque.read_records(io.StringIO("id,y\n1,2\n2,3\nTotal,5\n"))["y"].tolist() == [2, 3]


def test_accents_survive_a_stray_byte_and_either_way_of_storing_them():
    data = "id,y\nRéa,1\nRe\u0301a,2\nÅsa,3\nÖl,4\n".encode() + b"x\xff,5\n"
    with pytest.warns(mivque.MivqueWarning, match="line 6"):
        assert mivque.read_records(io.BytesIO(data))["id"].tolist()[:4] == ["Réa", "Réa", "Åsa", "Öl"]


def test_a_number_that_overflows_is_named():
    with pytest.raises(mivque.InputError, match="line 3"):
        mivque.Model("y ~ 1", mivque.read_records(io.StringIO("id;y\n1;1,5\n2;12,0e9945\n3;2,5\n")))


def workbook_of(cells, merged=None):
    book = openpyxl.Workbook()
    for address, value in {"A1": "id", "B1": "y", "A2": 1, "B2": 2.5, "A3": 2, "B3": 3.5, **cells}.items():
        book.active[address] = value
    if merged:
        book.active.merge_cells(merged)
    book.save(buffer := io.BytesIO())
    return file_of(buffer.getvalue())


@pytest.mark.parametrize("separator", [", ", " , ", " ,", ",\t", "; ", " | ", ";\t", "\t "])
def test_a_padded_separator(separator):
    content = text([["id", "sire", "dam"], ["1", "0", "0"], ["2", "0", "0"], ["3", "1", "2"]], separator)
    assert mivque.read_records(file_of(content)).to_dict("list") == {
        "id": [1, 2, 3],
        "sire": [0, 0, 1],
        "dam": [0, 0, 2],
    }
    assert len(mivque.read_pedigree(file_of(content.partition("\n")[2]))) == 3


@pytest.mark.parametrize(
    ("page", "names"),
    [
        ("cp1252", "Jyväskylä Töölö Määttä Pääjärvi Hääyö"),
        ("cp1252", "Guðrún Þúfa Sauðárkrókur"),
        ("cp1252", "Søby Crèvecœur Muñoz Conceição Größe Ærø créée"),
        ("cp1250", "Łąka Żółć Wrocław Święta"),
        ("cp1250", "Dvořák Černý Růžena Třešť"),
        ("cp1254", "I\u015f\u0131k Doğan Çiftliği"),
        ("cp850", "Müller Höhe Vallée Gärtner"),
        ("mac_roman", "Müller Höhe Vallée Gärtner"),
        ("cp1251", "Зорька Ромашка Берёзка Ночка Красавица Звезда Малина"),
        ("cp932", "さくら牧場 北海道 ひまわり農場 みどり"),
    ],
)
def test_names_in_a_legacy_code_page(page, names):
    content = text([["id", "farm"], *([str(i), name] for i, name in enumerate(names.split()))]).encode(page)
    frame = mivque.read_records(file_of(content))
    assert frame["farm"].tolist() == names.split() and "not UTF-8" in origin.cautions_of(frame)[0]


@pytest.mark.parametrize(
    ("cells", "merged", "message"),
    [
        ({"B3": "#VALUE!"}, None, "error value in 1 cell.*B3 #VALUE!"),
        ({"B3": "=B2*2"}, None, "1 formula with no stored value.*B3"),
        ({}, "B2:B3", "merged.*B2:B3"),
    ],
)
def test_cells_of_a_workbook_that_hold_no_value(cells, merged, message):
    with pytest.warns(mivque.MivqueWarning, match=message):
        frame = mivque.read_records(workbook_of(cells, merged))
    np.testing.assert_array_equal(frame["y"], [2.5, np.nan])


def test_a_workbook_with_a_long_number_or_a_stray_cell():
    with pytest.warns(mivque.MivqueWarning, match=r"15 digits.*A3"):
        mivque.read_records(workbook_of({"A3": 10**17 + 2000}))
    with pytest.raises(mivque.InputError, match=r"column ZZZ and row 9000.*stray"):
        mivque.read_records(workbook_of({"ZZZ9000": "x"}))
    assert not origin.cautions_of(mivque.read_records(workbook_of({"B3": "#N/A"})))


@pytest.mark.parametrize("form", ["{:.5E}", "{:.2E}", "{:.0f}"])
@pytest.mark.parametrize("options", [{}, {"text": "id"}])
def test_tags_that_lost_digits(form, options):
    def cautions(tags):
        content = text([["id", "y"], *([tag, str(i % 7)] for i, tag in enumerate(tags))])
        model = mivque.Model("y ~ 1", mivque.read_records(file_of(content), **options), [mivque.Random("id")])
        return " ".join(model.fit(method="reml").cautions)

    tags = np.repeat(528e12 + 7_654_321_987 * np.arange(200), 2)
    assert "lost their last digits" in cautions(form.format(round(tag, -9)) for tag in tags)
    assert "digits" not in cautions(f"{tag:.0f}" for tag in tags)


@pytest.mark.parametrize(("separator", "mark"), [(",", "."), (";", ","), ("\t", ",")])
def test_the_reader_tells_which_decimal_labels_became_one(separator, mark, monkeypatch):
    monkeypatch.setattr(delimited, "SAMPLE_ROWS", 50)
    cells = [["month", "dose", "y"]] + [["7.1", "1", "2.50"], ["7.10", "1.0", "2.25"], ["7.2", "1.5", "3.00"]] * 40
    frame = mivque.read_records(file_of(text(cells, separator, cell=lambda value: value.replace(".", mark))))
    assert [origin.merged_spellings(frame, name) for name in frame] == [(f"7{mark}1", f"7{mark}10"), None, None]
    assert origin.was_read_as_numbers(frame, "y")


def test_every_line_is_held_to_the_limit(monkeypatch):
    monkeypatch.setattr("mivque._io.rows.LONGEST_LINE", 1000)
    with pytest.raises(mivque.InputError, match=r"Line 502 .* longer than the limit"):
        mivque.read_records(file_of("id,y\n" + "1,2\n" * 500 + "3," + "x" * 1000 + "\n"))


def repeats_in_parquet(value, count):
    import pyarrow as pa
    from pyarrow import parquet

    column = pa.DictionaryArray.from_arrays(np.zeros(count, np.int32), [value])
    parquet.write_table(pa.table({"id": column}), buffer := io.BytesIO(), store_schema=False)
    return buffer.getvalue()


LONG_TEXT = b"id,y\n" + b"1,2\n" * 100_000
TOO_LARGE = {
    "plain": lambda: LONG_TEXT,
    "gzip": lambda: gzip.compress(LONG_TEXT),
    "bzip2": lambda: bz2.compress(LONG_TEXT),
    "xz": lambda: lzma.compress(LONG_TEXT),
    "zip": lambda: zipped(table=LONG_TEXT),
    "empty lines": lambda: b"id,y\n1,2\n" + b"\n" * 50_000,
    "many cells": lambda: b"1,2,3,4,5,6,7,8\n" * 10_000,
    "Parquet of many rows": lambda: repeats_in_parquet(1, 100_000),
    "Parquet of long text": lambda: repeats_in_parquet("x" * 10_000, 1000),
}


@pytest.mark.parametrize("kind", TOO_LARGE)
def test_a_file_past_the_memory_is_refused_by_name(kind, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "machine_memory", lambda: 2**20)
    (tmp_path / "vast").write_bytes(TOO_LARGE[kind]())
    for read in (mivque.read_records, mivque.read_pedigree):
        with pytest.raises(mivque.InputError, match=r"vast.* memory"):
            read(tmp_path / "vast")


def test_memory_that_runs_out_unforeseen(monkeypatch):
    def exhaust(*_, **__):
        raise MemoryError

    monkeypatch.setattr(pd, "read_csv", exhaust)
    with pytest.raises(mivque.InputError, match="Memory ran out while reading the table"):
        mivque.read_records(file_of(text(RECORDS)))


def test_advice_names_only_options_that_the_reader_has():
    decimal_ids = pd.DataFrame({"id": [1.5], "sire": [0], "dam": [0]}).to_parquet()
    for content in ("id,sire,dam\n5.28E+14,0,0\n", decimal_ids):
        with pytest.raises(mivque.InputError, match="floating-point") as refusal:
            mivque.read_pedigree(file_of(content))
        assert "=" not in str(refusal.value)
    assert list(mivque.read_pedigree(file_of('id,sire,dam\n"1,234",0,0\n')).ids) == ["1,234"]
    with offering("missing"), pytest.raises(mivque.InputError, match="no header") as refusal:
        mivque.read_records(file_of("1,2\n3,4\n"))
    assert "=" not in str(refusal.value)
