defaults:
  - pilot

pilot_snr_db: 40.0
