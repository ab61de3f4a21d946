"""Tables of draws as R, pandas and spreadsheets save them."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from programs import sample

import ehmc_stan
from ehmc_stan import EhmcError, EhmcWarning
from ehmc_stan.results.earlier_fits import read_fit

pytestmark = pytest.mark.filterwarnings("error::ehmc_stan.EhmcWarning")
CODE = """parameters { real a; matrix[2, 3] m; }
    model { a ~ std_normal(); to_vector(m) ~ normal(a, 1); }
    generated quantities { real corner = m[1, 3]; }"""
A, M = (
    np.random.default_rng(1).normal(size=(2, 5)),
    np.random.default_rng(2).normal(size=(2, 5, 2, 3)),
)


def frame(spelling="m[{},{}]", first=1):
    """Give the matrix row by row, which is not Stan's order."""
    cells = {
        spelling.format(i + first, j + first): M[..., i, j].ravel() for i, j in np.ndindex(2, 3)
    }
    index = {".chain": np.repeat([1, 2], 5), ".iteration": np.tile(np.arange(1, 6), 2)}
    return pd.DataFrame(cells | {"a": A.ravel()} | index)


def generate(program, fit):
    return ehmc_stan.generate_quantities(program, None, fit, backend="embedded", seed=1)[
        "posterior"
    ]


@pytest.fixture
def program(write_model):
    return write_model(CODE)


@pytest.fixture
def files(program, tmp_path):
    fit, _ = sample(program, iter_sampling=12, chains=2)
    return [Path(path) for path in ehmc_stan.write_stan_csv(fit, tmp_path / "fit")]


TEXTS = {
    "pandas": lambda: frame().to_csv(),
    "dots": lambda: frame("m.{}.{}").to_csv(index=False),
    "R's write.csv": lambda: frame().to_csv(quoting=2),
    "R's make.names": lambda: frame("m.{}.{}.").to_csv(index_label="X"),
    "R's write.csv2": lambda: frame().to_csv(sep=";", decimal=","),
    "R's write.table": lambda: frame().set_axis(range(1, 11)).to_csv(sep=" ", index_label=False),
    "no quotes": lambda: frame("m[{}, {}]").to_csv().replace('"', ""),
    "from zero": lambda: (
        frame(first=0).rename(columns={".chain": "chain", ".iteration": "draw"}).to_csv()
    ),
    "shuffled": lambda: (
        frame().sample(frac=1, random_state=1).sample(frac=1, axis=1).to_csv(sep="\t")
    ),
    "labels and gaps": lambda: frame().assign(model="full", other=np.nan).to_csv(na_rep="NA"),
    "a title": lambda: "Draws,,\n,,\n" + frame().to_csv(lineterminator=",,\r\n") + ",,\n",
}


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize("form", TEXTS)
def test_columns_are_matched_by_name(tmp_path, form, encoding):
    (tmp_path / "draws.csv").write_bytes(TEXTS[form]().encode(encoding))
    variables = read_fit(tmp_path / "draws.csv", "fit").variables
    np.testing.assert_array_equal(variables["m"], M)
    np.testing.assert_array_equal(variables["a"], A)


def test_a_table_serves_for_predictions_and_as_inits(program, tmp_path):
    frame().to_csv(path := tmp_path / "draws.csv")
    np.testing.assert_allclose(generate(program, path)["corner"], M[..., 0, 2])
    assert ehmc_stan.optimize(program, inits=path, backend="embedded").converged


def test_stans_file_may_have_passed_through_a_spreadsheet(program, files):
    expected, lines = generate(program, files[0]), files[0].read_text().splitlines()
    files[0].write_text("".join(f'"{x}",,,\r\n' if x[0] == "#" else f"{x}\r\n" for x in lines))
    assert generate(program, files[0]).identical(expected)


def damaged(path, change):
    lines = path.read_text().splitlines(keepends=True)
    row = max(n for n, line in enumerate(lines) if line[0] != "#")
    path.write_text("".join(lines[:row]) + change(lines[row]))
    return row + 1


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda row: row[:-4], "may be cut off"),
        (lambda row: row[: len(row) // 2], "columns, so it may be cut off"),
        (lambda row: "#N/A" + row[row.index(",") :], "'#N/A' in the column 'lp__'"),
        (lambda row: row.rpartition(",")[0] + ",#NUM!\n", "'#NUM!' in the column 'corner'"),
        (lambda row: row.rsplit(",", 2)[0] + ",NA,1\n", "'m.2.3' is empty"),
    ],
)
def test_a_damaged_row_is_named(program, files, change, message):
    line = damaged(files[0], change)
    with pytest.raises(EhmcError, match=f"line {line}: .*{message}"):
        generate(program, files[0])
    with pytest.raises(EhmcError, match=f"line {line}: .*{message}"):
        sample(program, inits=files[0]), ehmc_stan.optimize(program, inits=files[0])


def test_a_file_that_ends_early_is_told_of(program, files, tmp_path):
    damaged(files[0], lambda _: "")
    with pytest.warns(EhmcWarning, match="after 11 of its 12 draws"):
        generate(program, files[0])
    (path := tmp_path / "plain.csv").write_text(frame().iloc[:, :-2].to_csv()[:-9])
    with pytest.raises(EhmcError, match="line 11: the last row has no line end"):
        generate(program, path)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lp__,a,p_a,g_a\n0,1,2,3\n", "diagnostic file"),
        ("a,a\n1,2\n", "column 'a' twice"),
        ("m.1.1,m.2.2\n1,2\n", r"lacks some columns of 'm', which reaches to m\[2,2\]"),
        ("m.1,m.99999999999999999999\n1,2\n", "lacks some columns"),
        ("1,2\n3,4\n", "line 1: it is not the header"),
        (".chain,a\n1,0\n1,0\n2,0\n", "1 draws in a chain that ends at line 4"),
        ("a\n", "holds no draws"),
    ],
)
def test_a_table_that_is_no_fit_is_refused(tmp_path, text, message):
    (tmp_path / "draws.csv").write_text(text)
    with pytest.raises(EhmcError, match=message):
        read_fit(tmp_path / "draws.csv", "fit")


def test_a_folder_with_two_fits_is_refused(program, files):
    other, _ = sample(program, iter_sampling=12, chains=2, seed=2)
    for path in map(Path, ehmc_stan.write_stan_csv(other, files[0].parents[1] / "other")):
        path.rename(files[0].with_name(f"later-{path.name}"))
    with pytest.raises(EhmcError, match="more than one fit"):
        generate(program, files[0].parent)
    assert generate(program, str(files[0].with_name("later-*.csv"))).sizes["chain"] == 2


def test_values_that_rounding_has_put_on_an_edge_give_predictions(write_model, tmp_path):
    program = write_model("""parameters { simplex[3] p; ordered[3] c; positive_ordered[2] d; }
        generated quantities { real mean = [1, 2, 3] * p; real top = c[3] + d[2]; }""")
    rows = "p.1,p.2,p.3,c.1,c.2,c.3,d.1,d.2\n0,0.25,0.75,0,0,1,2,2\n1,0,0,-3.5,2,2,0,1\n"
    (tmp_path / "draws.csv").write_text(rows)
    found = generate(program, tmp_path / "draws.csv")
    np.testing.assert_allclose([found["mean"][0], found["top"][0]], [[2.75, 1], [3, 3]])
    np.testing.assert_array_equal(found["p"][0, 1], [1, 0, 0])


def test_our_files_claim_no_tree_and_suit_rstan(files):
    text = files[0].read_text()
    assert "save_warmup = 0" in text and "max_depth = 2147483647" in text
