"""Saving loses nothing, and loading names what is wrong with a file."""

import io
import os
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from planted import random_tucker

import pymanopt_tucker as pt

TENSOR = random_tucker((5, 4, 3), (2, 3, 2))
MEMBERS = {
    "pymanopt_tucker_format": 1,
    "core": TENSOR.core,
    **{f"factor_{mode}": factor for mode, factor in enumerate(TENSOR.factors)},
}
posix = pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and permissions")


@pytest.fixture
def path(tmp_path):
    return tmp_path / "tensor.npz"


def test_the_first_format_still_loads():
    """Never write this file again: it stands for those that users keep."""
    tensor = pt.load(Path(__file__).with_name("format_1.npz"))
    expected = [np.arange(4).reshape(2, 1, 2) / 4, [[1, 2], [3, 4], [5, 6]], [[-1], [7]], np.eye(2)]
    np.testing.assert_equal(list(tensor), expected)


@pytest.mark.parametrize("name", ["tensor.npz", "no suffix", "ünïcode.bin", "n" * 250])
@pytest.mark.parametrize("order", [2, 3, 11])
def test_every_bit_comes_back_from_exactly_that_path(tmp_path, name, order):
    tensor = random_tucker((3,) * order, (2,) * order)
    tensor.save(str(tmp_path / name))
    assert os.listdir(tmp_path) == [name]
    np.testing.assert_equal(list(pt.load(tmp_path / name)), list(tensor))


def test_numpy_alone_reads_the_documented_members(path):
    TENSOR.save(path)
    with np.load(path) as archive:
        np.testing.assert_equal(dict(archive), MEMBERS)


def test_a_compressed_file_in_another_byte_order_loads(path):
    np.savez_compressed(path, **MEMBERS | {"core": np.asfortranarray(TENSOR.core, ">f8")})
    np.testing.assert_equal(list(pt.load(path)), list(TENSOR))


@pytest.mark.parametrize("failure", [OSError("No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file_whole(path, monkeypatch, failure):
    def write_half(file, **members):
        file.write(b"PK half a file")
        raise failure

    TENSOR.save(path)
    before = path.read_bytes()
    monkeypatch.setattr(np, "savez", write_half)
    with pytest.raises(type(failure)):
        random_tucker((3, 3), (1, 1)).save(path)
    assert path.read_bytes() == before
    assert os.listdir(path.parent) == [path.name]


@posix
def test_saving_again_keeps_links_and_permissions(path):
    random_tucker((3, 3), (1, 1)).save(path)
    path.chmod(0o600)
    link = path.with_name("latest.npz")
    link.symlink_to(path)
    TENSOR.save(link)
    assert link.is_symlink()
    assert path.stat().st_mode & 0o777 == 0o600
    assert pt.load(path).shape == TENSOR.shape


def test_a_path_that_cannot_be_written_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="absent does not exist"):
        TENSOR.save(tmp_path / "absent" / "tensor.npz")
    with pytest.raises(IsADirectoryError, match="is a folder"):
        TENSOR.save(tmp_path)


def test_every_truncation_is_named(path):
    TENSOR.save(path)
    whole = path.read_bytes()
    for length in range(0, len(whole), 7):
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=r"tensor\.npz is truncated"):
            pt.load(path)


def test_a_damaged_byte_is_named_or_harmless(path):
    TENSOR.save(path)
    whole = path.read_bytes()
    for position in range(len(whole)):
        damaged = bytearray(whole)
        damaged[position] ^= 0x55
        path.write_bytes(damaged)
        try:
            np.testing.assert_equal(list(pt.load(path)), list(TENSOR))
        except ValueError as error:
            assert "tensor.npz is" in str(error)


@pytest.mark.parametrize(
    "write",
    [
        lambda file: file.write(b"i,j,k,value\n"),
        lambda file: np.save(file, np.ones(3)),
        lambda file: np.savez(file, core=np.ones(3)),
    ],
    ids=["text", "npy", "another npz"],
)
def test_a_foreign_file_is_named(path, write):
    with path.open("wb") as file:
        write(file)
    with pytest.raises(ValueError, match=r"tensor\.npz is not a pymanopt-tucker file"):
        pt.load(path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"pymanopt_tucker_format": 6, "extra": 0}, "newer format version 6.*Upgrade"),
        ({"pymanopt_tucker_format": "one"}, "inconsistent: its format version is one"),
        ({"factor_1": None}, "inconsistent.*not a core and its factors"),
        ({"factor_2": None}, "inconsistent.*2 factors"),
        ({"factor_1": np.ones((4, 2))}, r"inconsistent.*mode 1 has shape \(4, 2\)"),
        ({"core": TENSOR.core + 1j}, "inconsistent.*complex"),
        ({"core": TENSOR.core.astype(object)}, "pickled objects, which are never loaded"),
    ],
)
def test_an_inconsistent_or_newer_file_is_named(path, change, message):
    np.savez(path, **{key: value for key, value in (MEMBERS | change).items() if value is not None})
    with pytest.raises(ValueError, match=message):
        pt.load(path)


@pytest.mark.parametrize(
    "header",
    [
        "{'descr': '<f8', 'fortran_order': False, 'shape': (2, 3, 2",
        "{'descr': '<f8', 'fortran_order': False, 'shape': (-12, -1)}",
        "{'descr': (), 'fortran_order': False, 'shape': (12,)}",
        "{'descr': 'f8,(', 'fortran_order': False, 'shape': (12,)}",
        "{'descr': '<f8', 1: 2}",
        "{[]: 1}",
        "if 1:\n    a\n  b",
        "-" * 9000 + "1",
    ],
    ids=range(8),
)
def test_a_damaged_header_with_a_sound_checksum_is_named(path, header):
    np.savez(path, **{key: value for key, value in MEMBERS.items() if key != "core"})
    start = np.lib.format.magic(1, 0) + len(header).to_bytes(2, "little")
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("core.npy", start + header.encode() + TENSOR.core.tobytes())
    with pytest.raises(ValueError, match=r"tensor\.npz is truncated or corrupt"):
        pt.load(path)


def test_a_header_that_overstates_its_array_allocates_nothing(path):
    header = io.BytesIO()
    fields = {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3}
    np.lib.format.write_array_header_1_0(header, fields)
    np.savez(path, **{key: value for key, value in MEMBERS.items() if key != "core"})
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("core.npy", header.getvalue())
    with pytest.raises(ValueError, match="needs 8000000000000000 bytes, but 0 are stored"):
        pt.load(path)


@pytest.mark.parametrize("value", [np.nan, -np.inf])
@pytest.mark.parametrize(("position", "name"), [(0, "core"), (2, "factor_1")])
@pytest.mark.parametrize("is_fit", [False, True])
def test_a_file_that_is_not_finite_opens_with_a_warning(path, value, position, name, is_fit):
    fit = pt.decompose(TENSOR.to_dense(), TENSOR.rank)
    fit.tensor[position].flat[1] = value
    (fit if is_fit else fit.tensor).save(path)
    with pytest.warns(UserWarning, match=f"NaN or infinite values in {name},") as caught:
        loaded = pt.load(path)
    np.testing.assert_equal(list(loaded.tensor if is_fit else loaded), list(fit.tensor))
    assert caught[0].filename == __file__
