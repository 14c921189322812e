import numpy as np
import pytest

from phaseloop_drivers.errors import RecordingError

EIGHT = tuple(f"ch{n}" for n in range(1, 9))
OLD_TITLE = "%OpenBCI Raw EEG Data\n%\n%Sample Rate = 250.0 Hz\n%First Column = SampleIndex\n"


def cyton_rows(kept, separator, stamp_unit=1):
    late = np.random.default_rng(1).exponential(0.002, len(kept))
    stamps = (1.7e9 + kept / 250 + late) * stamp_unit
    rows = (
        [i % 256, *(i + n / 10 for n in range(1, 9)), *[0] * 13, stamp, 0]
        for i, stamp in zip(kept, stamps, strict=True)
    )
    return "".join(separator.join(f"{value:.6f}" for value in row) + "\n" for row in rows)


def test_brainflow_gives_the_live_channels_and_keeps_a_single_lost_sample(read):
    kept = np.delete(np.arange(2500), [700])
    got = read(cyton_rows(kept, "\t"))
    assert (got.rate_hz, got.labels) == (250, EIGHT)
    np.testing.assert_allclose(got.times, kept / 250)
    np.testing.assert_allclose(got.samples[:, 7], kept + 0.8)


def test_stamps_show_a_loss_that_the_counter_wraps_over(read):
    kept = np.delete(np.arange(3000), np.arange(1000, 1512))
    title = "%OpenBCI Raw EXG Data\n%Number of channels = 8\n%Sample Rate = 250 Hz\n"
    np.testing.assert_allclose(read(title + cyton_rows(kept, ", ", 1000)).times, kept / 250)


@pytest.mark.parametrize(("channels", "modulus", "step"), [(4, 201, 1), (8, 256, 1), (16, 256, 2)])
def test_an_old_gui_file_tells_its_board_by_its_width(read, channels, modulus, step):
    kept = np.delete(np.arange(600), [450, 451])
    rows = (f"{i * step % modulus}{', 1.50' * channels}, 0, 0, 0, 10:00:00.000\n" for i in kept)
    got = read(OLD_TITLE + "".join(rows))
    assert len(got.labels) == channels
    np.testing.assert_allclose(got.times, kept / 250)


def test_a_gui_file_with_commas_for_both_marks_is_refused(read):
    with pytest.raises(RecordingError, match="both cells and decimals"):
        read(OLD_TITLE + "".join(f"{i}{', 1,50' * 11}\n" for i in range(20)))


def test_the_new_gui_sample_equals_its_clean_excerpt(read, data):
    got = read(data / "formats/openbci/OpenBCI_GUI-v6-blinks-jawClench-alpha.txt")
    clean = read(data / "recordings/raw-openbci.csv")
    assert (got.rate_hz, got.labels, got.gaps) == (250, EIGHT, [])
    np.testing.assert_array_equal(got.samples[: len(clean.times), 6:], clean.samples)


def test_the_old_gui_sample_keeps_its_four_lost_packets(read, data):
    got = read(data / "formats/openbci/OpenBCI-RAW-2016-07-21_17-46-29.txt")
    assert (got.rate_hz, got.labels, len(got.gaps)) == (250, EIGHT, 4)
    assert got.samples[0, 1] == 22555.77


def test_the_muse_sample_becomes_an_even_grid(read, data):
    got = read(data / "formats/muse/recording_2018-06-06-15.06.45.csv")
    assert got.labels[:4] == ("TP9", "AF7", "AF8", "TP10")
    np.testing.assert_array_equal(got.times, np.arange(6180) / 256)


def test_a_packet_lost_from_the_muse_sample_is_a_gap(read, data):
    lines = (data / "formats/muse/recording_2018-06-06-15.06.45.csv").read_text().splitlines(True)
    del lines[2401:2413]
    got = read("".join(lines))
    assert (got.rate_hz, got.gaps) == (256, [2400])


def test_a_packet_log_is_no_recording(read, data):
    with pytest.raises(RecordingError, match="neither a header nor a row of numbers"):
        read(data / "formats/cyton/raw_packets.log")
