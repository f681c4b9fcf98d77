"""RTK and MBIRJAX on a cone-beam scan, each in a process of its own: `python cones.py TASK IN.npz OUT.npz`.

This file imports nothing of ours, so another environment's Python can run it. Lengths are in voxels.
"""

import os
import sys
import time

import numpy as np


def _rtk(scan):
    """ITK, the geometry, and makers of its images. Its volumes are (row, slice, column)."""
    import itk

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(int(scan["threads"]))
    geometry, source = itk.ThreeDCircularProjectionGeometry.New(), float(scan["source"])
    for degrees in scan["degrees"].tolist():
        geometry.AddProjection(source, 2 * source, degrees)

    def image(array, spacing):
        made = itk.image_from_array(np.ascontiguousarray(array, "f4"))
        made.SetSpacing(spacing)
        made.SetOrigin([-(size - 1) / 2 * step for size, step in zip(array.shape[::-1], spacing)])
        return made

    return itk, geometry, lambda x: image(x.swapaxes(0, 1), (1.0, 1.0, 1.0)), lambda y: image(y, (2.0, 2.0, 1.0))


def _run(itk, kind, geometry, inputs):
    """The filter's result, and the seconds that it took on the clock."""
    kind.SetGeometry(geometry)
    for i, each in enumerate(inputs):
        kind.SetInput(i, each)
    began = time.perf_counter()
    kind.Update()
    seconds = time.perf_counter() - began
    return itk.array_from_image(kind.GetOutput()), seconds


def rtk_projectors(scan):
    """The least seconds of each of its projectors for a CPU, and the forward projection."""
    (itk, geometry, volume, views), x, y = _rtk(scan), scan["truth"], scan["views"]
    single, found = itk.Image[itk.F, 3], {}
    for _ in range(int(scan["repeats"])):
        for name, kind, inputs in (
            ("forward Joseph", itk.JosephForwardProjectionImageFilter, (views(0 * y), volume(x))),
            ("back voxel-driven", itk.BackProjectionImageFilter, (volume(0 * x), views(y))),
            ("back FDK", itk.FDKBackProjectionImageFilter, (volume(0 * x), views(y))),
            ("back Joseph", itk.JosephBackProjectionImageFilter, (volume(0 * x), views(y))),
        ):
            result, seconds = _run(itk, kind[single, single].New(), geometry, inputs)
            found[name] = min(found.get(name, np.inf), seconds)
            found.setdefault("projected", result)
    return found


def rtk_fdk(scan):
    """With the plain ramp, and with Hann's window at several cut-offs."""
    (itk, geometry, volume, views), found = _rtk(scan), {}
    for cut in (0.0, 1.0, 0.8, 0.6):
        kind = itk.FDKConeBeamReconstructionFilter[itk.Image[itk.F, 3]].New()
        kind.GetRampFilter().SetHannCutFrequency(cut)
        kind.GetRampFilter().SetHannCutFrequencyY(cut)
        result = _run(itk, kind, geometry, (volume(0 * scan["truth"]), views(scan["views"])))[0]
        found[f"Hann {cut:g}" if cut else "ramp"] = result.swapaxes(0, 1)
    return found


def mbirjax_recon(scan):
    """With the given sharpness, whose default is 1. Its import is not timed. Its compiling is, as in every run."""
    os.environ["JAX_PLATFORMS"] = "cpu"
    import mbirjax

    began, views, source = time.perf_counter(), scan["views"], float(scan["source"])
    np.random.seed(0)  # noqa: NPY002 (it draws its subsets from the global generator)
    model = mbirjax.ConeBeamModel(views.shape, np.radians(scan["degrees"]), 2 * source, source)
    model.set_params(delta_det_channel=2.0, delta_det_row=2.0, sharpness=float(scan["sharpness"]), verbose=0)
    model.auto_set_recon_geometry()
    weights = mbirjax.gen_weights(views, "transmission")
    x = np.asarray(model.recon(views, weights, logfile_path=None, print_logs=False)[0]).transpose(2, 0, 1)
    extra = (len(x) - views.shape[1]) // 2
    return {"x": x[extra : len(x) - extra], "seconds": time.perf_counter() - began, "cpu": time.process_time()}


if __name__ == "__main__":
    task = {each.__name__: each for each in (rtk_projectors, rtk_fdk, mbirjax_recon)}[sys.argv[1]]
    np.savez(sys.argv[3], **task(np.load(sys.argv[2])))
