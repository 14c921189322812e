# Frozen: every key of format 1, away from its default. Never edit this file.
format: 1
subject: S01
source:
  kind: lsl
  delay_ms: 4
  name: BrainAmp
  source_id: amp-1
  hostname: lab
  rate_hz: 500
rhythm:
  channel: {C3: 1, Cz: -0.25}
  frequency_hz: 10.5
  window_cycles: 3
  window_samples: 128
  band: [0.7, 1.3]
  order: 2
  family: bessel
  padding_samples: 16
  target_deg: 180
  true_phase: true
  estimator: cecht
  calibration: data
  tracking:
    range_hz: [8, 13]
    memory_cycles: 50
conditioning:
  highpass: false
  mains_hz: [60]
gates:
  min_amplitude: 2
  max_amplitude: 80
  amplitude_percentile: [25, 99]
  percentile_window_s: 30
  min_snr_db: 3
  max_error_deg: 40
  artefact_factor: 6
  artefact_hold_ms: 300
  blanking:
    before_ms: 2
    after_ms: 8
  rhythms:
    - channel: Fz
      frequency_hz: 1
      window_cycles: 1.5
      window_samples: 750
      band: [0.5, 1.5]
      order: 2
      family: elliptic
      padding_samples: 10
      min_amplitude: 20
      max_amplitude: 200
      amplitude_percentile: [50, 100]
      percentile_window_s: 120
      phase_deg: [-45, 45]
output:
  kind: serial
  code: 200
  pulse_ms: 2
  delay_ms: 1.5
  markers: S01 markers
  port: /dev/ttyUSB0
  baud: 9600
safety:
  min_interval_ms: 10
  start_armed: true
  max_per_minute: 200
  max_triggers: 5000
  max_duration_s: 900
  max_age_ms: 120
  max_late_ms: 1
protocol:
  conditions:
    - {kind: locked, name: trough, target_deg: 180, code: 2}
    - {kind: sham}
    - {kind: random_phase}
    - {kind: open_loop}
  block_s: 20
  rest_s: 5
  baseline_s: 30
  repeats: 3
  order: random
  seed: 7
  blind: true
  burst:
    pulses: 3
    interval_ms: 20
  interval_ms: [1000, 2000]
session:
  directory: sessions
  status_interval_s: 5
  outlet: S01 phase
