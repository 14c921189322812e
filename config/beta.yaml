# Motor beta: a trigger on each trough during bursts of the rhythm.
# A starting point, not any study's protocol. docs/subject-file.md describes every key.
# Bursts last a few cycles, so every millisecond of loop delay costs accuracy: measure it.
#
#   phaseloop check S01.yaml                        # after each edit
#   phaseloop calibrate S01.yaml --out S01-fit.yaml # at rest
#   phaseloop run S01-fit.yaml --dry-run            # decides, but never stimulates

subject: S01

source:
  kind: lsl
  name: BrainAmp            # `phaseloop devices` lists streams and their channels
  delay_ms: 0               # electrode to time stamp; `phaseloop latency` measures it

rhythm:
  channel: {C3: 1}          # as a weight, so that calibrate keeps this site
  frequency_hz: 18          # where tracking starts
  target_deg: 180           # 0 peak, 90 falling through zero, 180 trough, 270 rising
  estimator: cecht          # or learned, which fits itself to this subject as it runs
  tracking:
    range_hz: [14, 30]      # clear of mu

gates:
  amplitude_percentile: [50, 100] # bursts: the stronger half of the last 30 s
  percentile_window_s: 30

output:
  kind: serial              # the byte `code`, then 0; docs/outputs.md has other boxes
  port: /dev/ttyUSB0        # better its name under /dev/serial/by-id, which cannot swap
  code: 1
  pulse_ms: 2
  delay_ms: 0               # write to stimulus; at 18 Hz each millisecond is 6.5 degrees

# Set these from your approved protocol and your stimulator's limits.
# Light that flashes at this rate can provoke seizures.
safety:
  start_armed: false        # nothing fires before `phaseloop arm`
  min_interval_ms: 30
  max_per_minute: 1000
  max_duration_s: 1200      # time armed
