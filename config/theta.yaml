# Frontal midline theta: a trigger on each peak during bursts of the rhythm.
# A starting point, not any study's protocol. docs/subject-file.md describes every key.
#
#   phaseloop check S01.yaml                        # after each edit
#   phaseloop calibrate S01.yaml --out S01-fit.yaml # during the task: theta is weak at rest
#   phaseloop run S01-fit.yaml --dry-run            # decides, but never stimulates

subject: S01

source:
  kind: lsl
  name: BrainAmp            # `phaseloop devices` lists streams and their channels
  delay_ms: 0               # electrode to time stamp; `phaseloop latency` measures it

rhythm:
  channel: {Fz: 1}          # as a weight, so that calibrate keeps this site
  frequency_hz: 6           # where tracking starts
  target_deg: 0             # 0 peak, 90 falling through zero, 180 trough, 270 rising
  estimator: cecht          # or learned, which fits itself to this subject as it runs
  tracking:
    range_hz: [4, 7.5]      # short of alpha, which is often the stronger

gates:
  artefact_factor: 5        # blinks are large here, and reach into this band
  artefact_hold_ms: 400

output:
  kind: serial              # the byte `code`, then 0; docs/outputs.md has other boxes
  port: /dev/ttyUSB0        # better its name under /dev/serial/by-id, which cannot swap
  code: 1
  pulse_ms: 5
  delay_ms: 0               # write to stimulus; at 6 Hz each millisecond is 2.2 degrees

# Set these from your approved protocol and your stimulator's limits.
# Light that flashes at this rate can provoke seizures.
safety:
  start_armed: false        # nothing fires before `phaseloop arm`
  min_interval_ms: 100
  max_per_minute: 480
  max_duration_s: 1200      # time armed
