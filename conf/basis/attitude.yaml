# The paper's nine terms of V for a quadrotor: the six squares, and each angle times its rate.
defaults:
  - polynomial
  - _self_

value:
  terms:
    - roll^2
    - pitch^2
    - yaw^2
    - roll_rate^2
    - pitch_rate^2
    - yaw_rate^2
    - roll*roll_rate
    - pitch*pitch_rate
    - yaw*yaw_rate
