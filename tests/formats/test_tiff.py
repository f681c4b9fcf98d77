import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

from mpibreg import InputError
from mpibreg.formats.files import open_array

STACK = np.random.default_rng(0).integers(1, 4000, (6, 24, 32)).astype("u2")
KINDS = {
    "imagej": {"imagej": True},
    "imagej with one page": {"imagej": True, "truncate": True},
    "packed imagej": {"imagej": True, "compression": "zlib"},
    "ome": {"ome": True},
    "packed ome": {"ome": True, "compression": "zlib"},
    "shaped": {},
    "big": {"bigtiff": True, "byteorder": ">"},
    "bare": {"metadata": None},
    "packed and bare": {"metadata": None, "compression": "lzw"},
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_cut_stack_is_refused_unless_all_of_it_is_there(kind):
    tifffile.imwrite("s.tif", STACK, **{"metadata": {"axes": "TYX"}} | KINDS[kind])
    assert np.array_equal(open_array("s.tif", "data").whole(), STACK)
    for size in range(os.path.getsize("s.tif") - 1, 0, -157):
        os.truncate("s.tif", size)
        try:
            stored = open_array("s.tif", "data")
        except InputError as error:
            assert "s.tif" in str(error) and "cut short" in str(error)
        else:
            assert np.array_equal(stored.whole(), STACK), size
            assert stored.coordinates.axes == "TYX" or "bare" in kind, size


def test_an_ome_set_over_two_files():
    def part(number):
        where = f'<UUID FileName="{number}.ome.tif">urn:uuid:{number}</UUID>'
        return f'<TiffData FirstT="{3 * number}" PlaneCount="3">{where}</TiffData>'

    for number in range(2):
        xml = (
            f'<?xml version="1.0"?><OME UUID="urn:uuid:{number}">'
            '<Image><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="32" SizeY="24" SizeZ="1" SizeC="1" SizeT="6">'
            f'<Channel SamplesPerPixel="1"/>{part(0)}{part(1)}</Pixels></Image></OME>'
        )
        frames = STACK[3 * number :][:3]
        tifffile.imwrite(f"{number}.ome.tif", frames, description=xml, metadata=None, photometric="minisblack")
    assert np.array_equal(open_array("0.ome.tif", "data").whole(), STACK)
    Path("1.ome.tif").unlink()
    with pytest.raises(InputError, match="1.ome.tif, which is missing"):
        open_array("0.ome.tif", "data")


def test_imagej_leaves_out_a_z_step_of_one():
    tifffile.imwrite("s.tif", STACK, imagej=True, resolution=(10, 10), metadata={"axes": "ZYX", "unit": "micron"})
    assert open_array("s.tif", "data").coordinates.spacing == pytest.approx({"Z": 1, "Y": 0.1, "X": 0.1})


def test_each_image_of_an_ome_file_has_its_own_pixel_size():
    with tifffile.TiffWriter("two.ome.tif") as file:
        file.write(STACK[0], metadata={"PhysicalSizeX": 0.1, "PhysicalSizeY": 0.1})
        file.write(STACK[1], metadata={"PhysicalSizeX": 400, "PhysicalSizeXUnit": "nm", "PhysicalSizeY": 0.4})
    second = open_array("two.ome.tif:1", "data")
    assert np.array_equal(second.whole(), STACK[1])
    assert second.coordinates.spacing == pytest.approx({"Y": 0.4, "X": 0.4})


@pytest.mark.parametrize(
    "description",
    [
        "ImageJ=1.54f\nimages=100000000\nframes=100000000\n",
        '<?xml version="1.0"?><OME><Image><Pixels DimensionOrder="XYZCT" Type="uint16" SizeX="32" SizeY="24" SizeZ="1" '
        'SizeC="1" SizeT="100000000"><TiffData/></Pixels></Image></OME>',
    ],
    ids=["imagej", "ome"],
)
def test_a_header_of_a_hundred_million_frames(description):
    tifffile.imwrite("s.tif", STACK[0], description=description, metadata=None)
    with pytest.raises(InputError, match="100,000,000 frames, where the limit is 1,000,000"):
        open_array("s.tif", "data")
