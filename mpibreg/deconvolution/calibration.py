"""All that is chosen for a frame before it is solved: the camera, the PSF's width and β."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import ndimage

from mpibreg.deconvolution import psf
from mpibreg.deconvolution.camera import Camera, Levels, floor_of, noise_zero
from mpibreg.deconvolution.descent import Point
from mpibreg.deconvolution.exposure import Exposure
from mpibreg.deconvolution.options import ImageOptions
from mpibreg.deconvolution.restoration import Restoration
from mpibreg.deconvolution.smoothness import Wiener
from mpibreg.deconvolution.spectrum import spectrum_of, taper
from mpibreg.values import AUTO

_TRIAL_TOL = 1e-2
_ONE_PHOTON = 1.2  # the factor within which a measured photon is taken for one count
_MOST_PHOTONS = 1e7  # in the brightest pixel. No camera holds more, and a frame with no noise needs some scale
_CONSTANT_NOISE = 30.0  # times the range of the values: how far below them the zero lies for least squares
_NARROWER, _MOST_NARROWINGS = 0.92, 5
# With the right PSF, about one scene in a hundred passes each of these two limits. See `_Guess.strain`.
_MOST_FOR_SHARP, _MOST_FOR_SOFT = 0.68, 0.52
_SHARP, _SOFT = 0.1, 0.3  # the steepening at which a scene is no longer sharp, and is wholly soft
_THINNEST = 0.15  # the exponent under which a scene is made of lines of single pixels, which strain any PSF
_BY_CHANCE = 40  # is added to the penalty that a fall is held against, since a faint scene's is too small to trust
_BLACK = 0.3  # photons
_STRAINS = (1.0, 0.8)  # from which a PSF is too wide, and under which it is narrow enough again
_RISES_OF_POINTS = (-0.1, -0.04)  # the same for the steepening of their spectrum. A PSF that is 12% too wide has -0.2
_RISE_BESIDE_A_GALAXY = -0.15  # the first of those with --points, where a smooth part may bend the spectrum too
_FLAT, _ROUND = 0.35, 0.6  # the most exponent, and the least roundness, of a scene of point sources
_FEWEST_FREEDOMS = 100  # resolved numbers in a frame, below which its strain is mostly chance
_SAME_SCENE = 1.6  # the factor within which a frame's β and noise count as those of its channel's first frame
_SKY_OF_POINTS = 1.0  # the least β for the sky behind point sources


@dataclass(frozen=True)
class Choices:
    """A row of the log's table /choices. Those that have flags are rounded, so that the flags repeat the run."""

    frame: int = 0
    smooth: float = 1.0
    photon: float = 1.0
    dark: float = 0.0
    read_noise: float = 0.0
    floor: float = 0.0
    psf_scale: float = 1.0
    unit: float = 1.0
    first_smooth: float = 1.0  # before its correction
    whiteness: float = 1.0
    points: int = 0  # 1 if the scene looks like point sources

    @property
    def camera(self) -> Camera:
        return Camera(self.photon, self.dark, self.read_noise, self.floor, self.unit)


@dataclass(frozen=True)
class Calibration:
    window: Exposure
    levels: Levels  # of the whole frame
    options: ImageOptions
    settle: Callable[[Restoration, float], Point]  # to a tolerance

    def choices(self, frame: int, first: Choices | None) -> Choices:
        """`first` has those of the channel's first frame. They hold until the scene changes, so a movie is steady."""
        options = self.options
        guess = _Guess(self, first.psf_scale if first else options.psf_scale or 1.0)
        if first and guess.is_like(first):
            return replace(first, frame=frame)
        if not first and options.psf_scale is None and psf.fades(self.window.psf):
            guess = self._narrow_enough(guess)
        if options.smooth != AUTO:
            smooth = float(options.smooth)
        elif options.points:
            smooth = _rounded(max(guess.wiener.smooth(), _SKY_OF_POINTS))
        elif guess.wiener.is_at_its_least:
            smooth = _rounded(guess.wiener.smooth())
        else:
            trial, point = guess.trial
            smooth = _rounded(
                guess.wiener.corrected(trial.scene(point), trial.residual(point), trial.predict(point.unknowns))
            )
        points = guess.freedoms >= _FEWEST_FREEDOMS and guess.spectrum.steepening < _SHARP and guess.shows_points()
        rest = {"first_smooth": guess.wiener.smooth(), "whiteness": guess.spectrum.whiteness}
        return Choices(frame, smooth, **vars(guess.camera), psf_scale=guess.scale, **rest, points=int(points))

    def _narrow_enough(self, guess: "_Guess") -> "_Guess":
        for done in range(_MOST_NARROWINGS):
            if guess.freedoms < _FEWEST_FREEDOMS:
                break
            # Point sources strain even the right PSF. But their spectrum is flat, so any rise in it is the PSF's fault.
            rise = _RISES_OF_POINTS[done > 0] if done or not self.options.points else _RISE_BESIDE_A_GALAXY
            if guess.spectrum.steepening > rise and (self.options.points or guess.shows_points()):
                break
            if guess.strain() < _STRAINS[done > 0]:
                break
            guess = _Guess(self, round(guess.scale * _NARROWER, 2))
        return guess

    @cached_property
    def taper(self) -> np.ndarray:
        return taper(self.window)

    @cached_property
    def measured_zero(self) -> float:
        values = self.window.values
        if self.options.loss == "least-squares":
            return float(values.min() - _CONSTANT_NOISE * (np.ptp(values) or 1.0))
        return noise_zero(values, self.window.usable, self.window.psf)


class _Guess:
    """What follows from one width of the PSF."""

    def __init__(self, calibration: Calibration, scale: float) -> None:
        self.calibration, self.scale, self.window = calibration, scale, calibration.window.with_psf_scaled(scale)
        self.mean = float(np.average(self.window.values, weights=calibration.taper**2))
        expected = (calibration.options.photon or 1.0) * max(self.mean - calibration.measured_zero, 1e-30)
        self.spectrum = spectrum_of(self.window, calibration.taper, expected)
        self.freedoms = float(self.spectrum.shares @ self.spectrum.resolved) * self.window.values.size
        self.camera = self._camera()
        self.wiener = Wiener(self.window, self.camera, self.spectrum)

    def _camera(self) -> Camera:
        options, window, levels = self.calibration.options, self.window, self.calibration.levels
        span = float(np.ptp(window.values)) or abs(self.mean) or 1.0
        noise = math.sqrt(self.spectrum.variance)
        dark = 0.0 if options.dark is None and "offset" in options.given else options.dark
        zero, read_noise = self.calibration.measured_zero, options.read_noise
        photon = self._photon(zero, span)
        if read_noise is None:
            dark = max(zero, 0.0) if options.dark is None else options.dark
            read_noise = _rounded(math.sqrt(photon * max(dark - zero, 0.0)))
        elif dark is None:
            dark = zero + read_noise**2 / photon if zero else 0.0
        else:
            as_given = self._photon(dark - read_noise**2, span)
            photon = as_given if as_given == 1 else self._photon(dark - read_noise**2 / photon, span)
        camera = Camera(photon, _rounded(dark, noise) if options.dark is None else dark, read_noise)

        background = self.mean - float(np.average(window.light(), weights=self.calibration.taper**2))
        floor = options.floor
        if floor is None:
            level_is_known = options.given.keys() & {"offset", "read_noise", "dark"} or window.background is not None
            signed = levels.lowest < 0 and not (level_is_known or options.nonnegative)
            floor = _rounded(floor_of(levels, photon, camera.zero - background, signed), noise)
            floor = 0.0 if window.support is not None or not window.is_open else floor
            floor = max(floor, 0.0) if options.nonnegative else floor
        least = 0.0 if window.background is None else float(window.background.min())
        floor = max(floor, camera.zero - least)  # or else a prediction could have a negative variance
        whole, above = max(self.mean - camera.zero, 0.0), self.mean - background - floor
        return replace(
            camera, floor=floor, unit=_rounded(max(whole / max(above, math.sqrt(photon * whole) / 10, 1e-30), 1.0))
        )

    def _photon(self, zero: float, span: float) -> float:
        if given := self.calibration.options.photon:
            return given
        values = self.window.values
        found = self.spectrum.variance / max(self.mean - zero, 1e-6 * span)
        found = max(
            found, max(float(values.max()) - zero, span) / _MOST_PHOTONS * (self.calibration.options.loss == "poisson")
        )
        return 1.0 if 1 / _ONE_PHOTON < found < _ONE_PHOTON or not np.ptp(values) else _rounded(found)

    def is_like(self, first: Choices) -> bool:
        variances = (each.photon * max(self.mean - each.zero, 1e-30) for each in (self.camera, first.camera))
        smooth = Wiener(self.window, first.camera, self.spectrum).smooth()
        ratios = (next(variances) / next(variances), smooth / first.first_smooth)
        # A floor that the sky has sunk to would hold it up.
        room = self.calibration.levels.sky(math.sqrt(self.spectrum.variance)) - self.camera.floor
        return first.floor <= self.camera.floor + max(room, 0) / 2 and all(
            1 / _SAME_SCENE < each < _SAME_SCENE for each in ratios
        )

    @cached_property
    def trial(self) -> tuple[Restoration, Point]:
        return self._solved(self.window)

    def _solved(self, window: Exposure) -> tuple[Restoration, Point]:
        threads = self.calibration.options.threads or 1
        restoration = Restoration(window, self.camera, self.wiener.smooth(), threads=threads)
        return restoration, self.calibration.settle(restoration, _TRIAL_TOL)

    def shows_points(self) -> bool:
        """Whether the spectrum is flat and the peaks curve alike in all directions. A ridge curves only across."""
        if self.spectrum.exponent > _FLAT or self.window.values.ndim < 2:
            return self.spectrum.exponent <= _FLAT
        yy, xx, xy = (
            ndimage.gaussian_filter(self.window.light(), 1.5, order, axes=(-2, -1))
            for order in ((2, 0), (0, 2), (1, 1))
        )
        curving = np.maximum(-(xx + yy) / 2, 0)
        return bool(((xx * yy - xy**2) * curving**2).sum() > _ROUND * (curving**4).sum())

    def strain(self) -> float:
        """How hard the scene must try to be as sharp as the data.

        A narrower PSF always lowers F a little. It lowers it by much, and the scene's spectrum turns upwards, only if
        the data hold detail that this PSF could hardly have passed. A soft scene should gain less than a sharp one.
        """
        own, narrower = self.trial[1], self._solved(self.calibration.window.with_psf_scaled(self.scale * _NARROWER))[1]
        fall, steepening = (own.value - narrower.value) / (own.penalty + _BY_CHANCE), self.spectrum.steepening
        as_sharp = fall - min(steepening, _SHARP)
        as_soft = (as_sharp + min(steepening, _SOFT)) * (self.spectrum.exponent > _THINNEST)
        # On a black sky the least spilt light costs much, so a narrower PSF gains about twice as much there.
        black = float(np.mean(self.trial[0].predict(own.unknowns) < _BLACK))
        return max(as_sharp / _MOST_FOR_SHARP, as_soft / _MOST_FOR_SOFT) / (1 + black)


def _rounded(value: float, noise: float = 0.0) -> float:
    """To three digits, or to a hundredth of the noise if that is given."""
    return round(value, 2 - math.floor(math.log10(noise))) + 0.0 if noise else float(f"{value:.3g}")
