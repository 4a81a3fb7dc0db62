"""Files as people save them give the same table, or a message that names the cause."""

import gzip
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest
from reference import assert_close

import mivque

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
