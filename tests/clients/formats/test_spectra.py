import numpy as np
import pytest

from caprig.formats.layout import Layout
from caprig.formats.spectra import read_spectra
from caprig_bus.errors import CaprigError
from support.measurement_files import FREQUENCY, IMPEDANCE, spectrum_text, table, written

F, RE, IM = FREQUENCY, IMPEDANCE.real, IMPEDANCE.imag
MODULUS, PHASE = abs(IMPEDANCE), np.angle(IMPEDANCE, deg=True)


@pytest.fixture
def read(tmp_path):
    """Read a file that should hold the known spectrum, and return its warnings."""

    def check(text, **layout):
        (sweep,) = read_spectra(written(tmp_path, text), Layout(**layout))
        np.testing.assert_allclose(sweep.frequency, F, rtol=1e-8)
        np.testing.assert_allclose(sweep.impedance, IMPEDANCE, rtol=1e-8)
        return " ".join(sweep.warnings)

    return check


def test_decimal_commas(read):
    assert not read(spectrum_text(delimiter="\t").replace(".", ","))


def test_an_aborted_run_with_a_table_after_the_spectrum(read):
    after = (
        "EXPERIMENTABORTED\tTOGGLE\tT\nFRACURVE\tTABLE\t3\nPt\tT\tV\n0\t1.5\t2.5\n1\t1.6\t2.6\n2\t1.7\t2.7\n"
    )
    assert not read(spectrum_text(delimiter="\t") + after)


@pytest.mark.parametrize("row", ["0,0,0\n", ",,\n", "0,,\n"])
def test_dc_rows_among_the_spectrum(read, row):
    header, *rows = spectrum_text().splitlines(keepends=True)
    assert not read(header + "".join(row + line for line in rows))


@pytest.mark.parametrize("name", ["-Im(Z)/Ohm", "-Z'' (Ω)", '−Z" / ohm', "neg. Zimag [ohm]", "-Z″ (Ω)"])
def test_minus_im_z_is_not_taken_for_im_z(read, name):
    assert not read(table(["freq/Hz", "Re(Z)/Ohm", name], F, RE, -IM, delimiter=";"))


def test_minus_im_z_under_a_header_that_hides_it_is_reversed_with_a_warning(read, tmp_path):
    text = table(["freq / Hz", "Z' / Ohm", "Z'' / Ohm"], F, RE, -IM)
    assert "sign of the z-imag column is ambiguous" in read(text)
    assert not read(text, units={"z-imag": "-ohm"})
    (as_written,) = read_spectra(written(tmp_path, text), Layout(units={"z-imag": "+"}))
    assert (as_written.impedance.imag > 0).all()


def test_a_shorted_fixture_stays_inductive(tmp_path):
    (sweep,) = read_spectra(
        written(tmp_path, table(["f/Hz", "Zre/ohm", "Zim/ohm"], F, 0 * F + 1e-3, 1e-6 * F))
    )
    assert (sweep.impedance.imag > 0).all()
    assert not sweep.warnings


def test_z_imag_is_not_taken_for_the_modulus(read):
    header = ["Frequency (Hz)", "Z Imag (ohm)", "Z Real (ohm)", "Phase (deg)", "Z (ohm)"]
    assert not read(table(header, F, IM, RE, PHASE, MODULUS))


def test_a_new_unknown_column(read):
    header = ["Z2 Real (ohm)", "freq/Hz", "Re(Zce)/Ohm", "Re(Z)/Ohm", "Novel/furlong", "-Im(Z)/Ohm"]
    assert not read(table(header, 7 * RE, F, 3 * RE, RE, F, -IM, delimiter="\t"))


@pytest.mark.parametrize(
    ("header", "columns"),
    [
        (["f (Hz)", "|Z| (ohm)", "Phase (°)"], (F, MODULUS, PHASE)),
        (["f (Hz)", "Zmod [ohm]", "-Phase [rad]"], (F, MODULUS, -np.radians(PHASE))),
        (["FREQUENCY (KHZ)", "ZREAL (KOHM)", "ZIMAG (OHM)"], (F / 1e3, RE / 1e3, IM)),
        (["f/mHz", "Z'/mΩ", "Z''/MΩ"], (F * 1e3, RE * 1e3, IM / 1e6)),
        (["frequency_hz", "z_real_ohm", "z_imag_ohm"], (F, RE, IM)),
    ],
)
def test_forms_and_units(read, header, columns):
    assert not read(table(header, *columns))


@pytest.mark.parametrize(
    ("header", "columns", "message"),
    [
        (["F (HZ)", "ZRE (MOHM)", "ZIM (MOHM)"], (F, RE, IM), "'MOHM'.*ambiguous.*--unit z-real="),
        (["f (Hz)", "Z' (Ohm.cm²)", "Z'' (Ohm.cm²)"], (F, RE, IM), "unit 'Ohm.cm2'"),
        (["f (Hz)", "|Z| (ohm)", "phase"], (F, MODULUS, np.radians(PHASE)), "degrees or radians"),
        (
            ["f (Hz)", "Z' (ohm)", "Z'' (ohm)", "Z' (ohm)"],
            (F, RE, IM, RE),
            "columns 2 .*, 4 .*--column z-real=",
        ),
        (["a", "b", "c"], (F, RE, IM), "it has 'a', 'b', 'c'.*--column frequency="),
        (None, (RE, IM, F), "no header, and its first column"),
    ],
)
def test_ambiguity_is_named(read, header, columns, message):
    with pytest.raises(CaprigError, match=message):
        read(table(header, *columns))


def test_columns_can_be_named_or_numbered(read):
    text = table(["a [ohm]", "b", "c (kHz)"], RE, -1e3 * IM, F / 1e3)
    assert not read(
        text, columns={"frequency": "C", "z-real": "a [ohm]", "z-imag": "2"}, units={"z-imag": "-mohm"}
    )


def test_no_header_is_read_by_convention_and_says_so(read):
    assert "column 1 as frequency in Hz" in read(table(None, F, RE, IM))


def test_a_row_of_totals_is_no_point(read):
    rows = table(["n", "f (Hz)", "Z' (ohm)", "Z'' (ohm)"], np.arange(21), F, RE, IM)
    assert not read(rows + "Total,22849,10.5,-1.8\nMean,1088,0.5,-0.09\n")


@pytest.mark.parametrize(
    ("frequency", "lengths"),
    [
        ([*F, *F], [21, 21]),
        ([*F[::-1], *F[::-1], *F[::-1]], [21, 21, 21]),
        ([*F, *F[::-1]], [21, 21]),
        ([*F, *F[:4]], [21, 4]),
        ([*F[:9], F[10], F[9], *F[11:]], [21]),
        (np.repeat(F, 2), [42]),
    ],
)
def test_sweeps_are_split(tmp_path, frequency, lengths):
    f = np.array(frequency)
    sweeps = read_spectra(written(tmp_path, table(["f/Hz", "Zre/ohm", "Zim/ohm"], f, 0 * f + 1, -1 / f)))
    assert [len(sweep.frequency) for sweep in sweeps] == lengths


def test_a_lone_count_between_header_and_rows(read):
    header, rows = spectrum_text(delimiter="\t").split("\n", 1)
    assert not read(f"Procedure : x\nt =  736.4 s\n{header}\t\n 21 \n{rows}")
