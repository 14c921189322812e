# Limb tremor from a motion sensor: a trigger on each cycle while the limb shakes.
# A starting point, not any study's protocol. docs/subject-file.md describes every key.
#
#   phaseloop check S01.yaml                        # after each edit
#   phaseloop calibrate S01.yaml --out S01-fit.yaml # in the posture that brings the tremor on
#   phaseloop run S01-fit.yaml --dry-run            # decides, but never stimulates

subject: S01

source:
  kind: lsl                 # or cyton with `signal: accelerometer`, or text for an Arduino
  name: Motion              # `phaseloop devices` lists streams and their channels
  delay_ms: 0               # sensor to time stamp; `phaseloop latency` measures it

rhythm:
  # One axis, along the tremor. Acceleration peaks 90 degrees before velocity, and 180
  # before position, so a target means something only together with its sensor.
  channel: velocity         # or [x, y, z], to follow a tremor that turns: docs/axes.md
  frequency_hz: 5           # where tracking starts
  target_deg: 0             # 0 peak, 90 falling through zero, 180 trough, 270 rising
  estimator: cecht          # or learned, which fits itself to this subject as it runs
  tracking:
    range_hz: [3, 8]

gates:
  max_error_deg: null       # a number withholds cycles whose phase is less sure than that

output:
  kind: serial              # the byte `code`, then 0; docs/outputs.md has other boxes
  port: /dev/ttyUSB0        # better its name under /dev/serial/by-id, which cannot swap
  code: 1
  pulse_ms: 5
  delay_ms: 0               # write to stimulus; at 5 Hz each millisecond is 1.8 degrees

# Set these from your approved protocol and your stimulator's limits.
safety:
  start_armed: false        # nothing fires before `phaseloop arm`
  min_interval_ms: 100
  max_per_minute: 500
  max_duration_s: 1200      # time armed

# To find the phase that suppresses the tremor while it runs (docs/search.md):
# protocol:
#   search: {goal: suppress, blocks: 24}
#   baseline_s: 10
#   block_s: 20
#   rest_s: 10

# Or compare fixed phases with sham, and then run `phaseloop response`:
# protocol:
#   conditions:
#     - {target_deg: 0}
#     - {target_deg: 60}
#     - {target_deg: 120}
#     - {target_deg: 180}
#     - {target_deg: 240}
#     - {target_deg: 300}
#     - {kind: sham}
#   baseline_s: 30
#   block_s: 20
#   rest_s: 10
#   repeats: 4
