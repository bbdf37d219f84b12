# cython: language_level=3
# distutils: language = c++
"""Bindings of the road-scene renderer. `roadgen` builds the tables that it draws."""

from libc.stdint cimport uint8_t

import numpy as np

cdef extern from "render/renderer.h" namespace "render":
    cdef struct Table:
        const float* data
        size_t rows, columns

    cdef struct Look:
        float[3] road, verge, verge_second, foliage
        float road_grain, road_blotch, road_streak, road_cracks, verge_grain, ragged_edge_m, wetness
        float[3] sky_top, sky_horizon, cloud
        float cloud_cover, skyline_rad, skyline_roughness, visibility_m
        float[3] sunlight, ambient, sun_direction
        float sun_glare, shadow_ds, shadow_dd, shadow_softness_m, headlights, headlight_range_m, darkness
        float[3] headlight_colour, lamp_colour
        float beam_spread, beam_cutoff_m, retroreflection, bloom, flare, flare_angle_rad, ghosts, far_lights
        float sun_veil, snowflakes, skyline_town, road_texture_gain, verge_texture_gain
        int road_texture, verge_texture, backdrop, seed

    cdef struct Sensor:
        float[3] gain, bonnet_colour
        float gamma, black_level, saturation, vignette, blur_px, noise, quantiser, exposure_s
        float bonnet_tan, bonnet_curve, bonnet_gloss, reflection, raindrops, half_width_tan, up_tan, down_tan
        float exposure_drift, bonnet_mirror, dashboard_tan, vents, wiper_period_s
        int seed

    cdef struct View:
        int width, height
        float focal_px, cx, cy
        float[3][4] world_from_camera
        float s, speed_mps
        int[4] lane_tracks
        int lead, frame

    cdef cppclass NativeRenderer "render::Renderer":
        NativeRenderer(Table, Table, Table, Table, Table, const Look&) except +
        void render(const View&, const Sensor&, Table, uint8_t*, float*, uint8_t*) except + nogil

cdef extern from "render/borrowed.h" namespace "render":
    const int TEXTURE_SIZE "render::Texture::kSize"
    const int BACKDROP_ROWS "render::Borrowed::kRows"
    const int BACKDROP_COLUMNS "render::Borrowed::kColumns"
    int keep_texture(const float*) except +
    int keep_backdrop(const uint8_t*) except +
    void release_borrowed(int)

MAX_SIDE_PX = 4096
TEXTURE_SHAPE = (TEXTURE_SIZE, TEXTURE_SIZE)
BACKDROP_SHAPE = (BACKDROP_ROWS, BACKDROP_COLUMNS, 4)


cdef object finite_table(rows, str name):
    array = np.ascontiguousarray(rows, dtype=np.float32)
    if array.size == 0:
        return np.zeros((0, 1), np.float32)
    if array.ndim != 2 or not np.isfinite(array).all():
        raise ValueError(f"{name} must be a table of finite numbers")
    return array


cdef Table table(const float[:, ::1] array):
    cdef Table result
    result.data = &array[0, 0] if array.shape[0] else NULL
    result.rows = array.shape[0]
    result.columns = array.shape[1]
    return result


cdef class Borrowed:
    """A texture of unit variance, or an RGBA backdrop. A look may name its `handle` for as long as this lives."""

    cdef readonly int handle

    def __cinit__(self, texels):
        cdef const float[:, ::1] texture
        cdef const uint8_t[:, :, ::1] backdrop
        if np.shape(texels) == TEXTURE_SHAPE:
            texture = finite_table(texels, "a texture")
            self.handle = keep_texture(&texture[0, 0])
        elif np.shape(texels) == BACKDROP_SHAPE:
            backdrop = np.ascontiguousarray(texels, np.uint8)
            self.handle = keep_backdrop(&backdrop[0, 0, 0])
        else:
            raise ValueError(f"a borrowed picture is {TEXTURE_SHAPE} or {BACKDROP_SHAPE}, not {np.shape(texels)}")

    def __dealloc__(self):
        release_borrowed(self.handle)


cdef class Renderer:
    """One static scene, which can be drawn from any pose with any moving vehicles."""

    cdef NativeRenderer* native

    def __cinit__(self, stations, tracks, marks, ribbons, props, dict look):
        stations, tracks = finite_table(stations, "stations"), finite_table(tracks, "tracks")
        marks, ribbons = finite_table(marks, "marks"), finite_table(ribbons, "ribbons")
        props = finite_table(props, "props")
        cdef Look native_look = look
        self.native = new NativeRenderer(
            table(stations), table(tracks), table(marks), table(ribbons), table(props), native_look
        )

    def __dealloc__(self):
        del self.native

    def render(self, dict view, dict sensor, vehicles):
        """Return the I420 picture, its depth in metres, and surface classes at a quarter of its size."""
        cdef View native_view = view
        cdef Sensor native_sensor = sensor
        cdef int width = native_view.width, height = native_view.height
        if not (4 <= width <= MAX_SIDE_PX and 4 <= height <= MAX_SIDE_PX) or width % 2 or height % 2:
            raise ValueError(f"a picture's sides must be even and from 4 to {MAX_SIDE_PX}, not {width}x{height}")
        numbers = np.append(view["world_from_camera"], [view[key] for key in ("focal_px", "cx", "cy", "s")])
        if not np.isfinite(numbers).all() or native_view.focal_px <= 0:
            raise ValueError("the camera's pose and intrinsics must be finite, and its focal length positive")
        vehicles = finite_table(vehicles, "vehicles")
        cdef Table vehicle_table = table(vehicles)

        picture = np.empty((height * 3 // 2, width), np.uint8)
        depth = np.empty((height, width), np.float32)
        classes = np.empty((height // 4, width // 4), np.uint8)
        cdef uint8_t[:, ::1] picture_view = picture, classes_view = classes
        cdef float[:, ::1] depth_view = depth
        cdef uint8_t* picture_data = &picture_view[0, 0]
        cdef uint8_t* classes_data = &classes_view[0, 0]
        cdef float* depth_data = &depth_view[0, 0]
        with nogil:
            self.native.render(native_view, native_sensor, vehicle_table, picture_data, depth_data, classes_data)
        return picture, depth, classes
