# Slow waves with sound: pink noise on the up-state in N2 and N3, in turn with silent shams.
# A starting point, not any study's protocol. docs/recipes.md goes from here to the figure.
#
#   phaseloop demo slow-wave-sound                  # this file, on a simulated sleeper
#   phaseloop check S01.yaml                        # after each edit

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
  kind: sound
  device: "hw:1,0"          # `phaseloop devices` lists them; docs/sound.md says which will do
  sound: pink
  pulse_ms: 50
  ramp_ms: 5
  level_db: -45             # the peak, from full scale: heard, yet too soft to wake
  buffer_ms: 50             # a wave this slow loses little by it, and a night has fewer underruns
  delay_ms: 0               # `phaseloop latency` measures it
  also: null                # marks each sound in the EEG: {kind: serial, port: /dev/ttyUSB0}

# Set these from your approved protocol and from what your earphones give.
safety:
  start_armed: false        # nothing plays before `phaseloop arm`
  max_level_db: -35         # no sample is ever louder
  min_interval_ms: 2500
  max_per_minute: 24
  max_duration_s: 14400     # time armed

protocol:                   # four hours, in which each block is compared with the rest before it
  conditions:
    - {name: sound}
    - {kind: sham}
  block_s: 60
  rest_s: 20
  repeats: 90
