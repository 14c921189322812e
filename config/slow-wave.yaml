# Slow waves of deep sleep: a trigger for a sound on the up-state of large waves.
# A starting point, not any study's protocol. docs/subject-file.md describes every key.
# Once armed, it stimulates only in N2 and N3 sleep, and pauses at an arousal: docs/sleep.md.
#
#   phaseloop check S01.yaml                        # after each edit
#   phaseloop run S01.yaml --dry-run                # decides, but never stimulates

subject: S01

source:
  kind: lsl
  name: BrainAmp            # `phaseloop devices` lists streams and their channels
  delay_ms: 0               # electrode to time stamp; `phaseloop latency` measures it

rhythm:
  # Frontal, against the mastoids. An amplifier's own high-pass filter shifts the phase of
  # waves this slow: set it to 0.1 Hz or less.
  channel: Fz
  frequency_hz: 0.9
  target_deg: 0             # 0 is the positive peak: the up-state, at the scalp
  tracking: null            # slow waves have no spectral peak to follow
  taper: 0                  # the published filter, which lets less slow drift in

gates:
  min_snr_db: null          # nor do they stand above the 1/f background, so size decides
  min_amplitude: 25         # in the stream's unit, here microvolts; half of peak to peak
  max_amplitude: 200        # anything larger is movement
  artefact_hold_ms: 5000
  sleep: {}                 # only in N2 and N3; null leaves that to whoever arms it

output:
  kind: serial              # the byte `code`, then 0; docs/outputs.md has other boxes
  port: /dev/ttyUSB0        # better its name under /dev/serial/by-id, which cannot swap
  code: 1
  pulse_ms: 10
  delay_ms: 0               # write to sound

# Set these from your approved protocol and your stimulator's limits.
safety:
  start_armed: false        # nothing fires before `phaseloop arm`
  min_interval_ms: 2500
  max_per_minute: 20
  max_duration_s: 14400     # time armed
