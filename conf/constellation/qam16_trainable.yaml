defaults:
  - qam16

trainable: true
