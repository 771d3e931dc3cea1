<mujoco model="rate_servo_quadrotor">
  <!-- The servos have time constants from 17 ms. Euler steps of 1 ms would bend their response by 3 %. -->
  <option timestep="0.001" integrator="RK4">
    <flag contact="disable"/>
  </option>

  <default>
    <geom rgba="0.2 0.2 0.25 1"/>
    <!-- Torque = 0.1 (command - body rate) about each body axis. -->
    <velocity kv="0.1" ctrlrange="-1 1"/>
    <default class="rotor">
      <geom type="cylinder" size="0.05 0.002" rgba="0.2 0.5 0.8 0.7"/>
    </default>
  </default>

  <worldbody>
    <light pos="0 0 4"/>
    <geom type="plane" size="3 3 0.1" rgba="0.9 0.9 0.9 1"/>
    <body name="airframe" pos="0 0 1">
      <freejoint/>
      <inertial pos="0 0 0" mass="0.4" diaginertia="1.74e-3 1.90e-3 3.54e-3"/>
      <site name="centre"/>
      <geom type="box" size="0.05 0.03 0.015"/>
      <geom type="capsule" size="0.005" fromto="0.09 0.09 0 -0.09 -0.09 0"/>
      <geom type="capsule" size="0.005" fromto="0.09 -0.09 0 -0.09 0.09 0"/>
      <geom class="rotor" pos="0.09 0.09 0.01"/>
      <geom class="rotor" pos="0.09 -0.09 0.01"/>
      <geom class="rotor" pos="-0.09 0.09 0.01"/>
      <geom class="rotor" pos="-0.09 -0.09 0.01"/>
    </body>
  </worldbody>

  <actuator>
    <general name="thrust" site="centre" gear="0 0 1 0 0 0" gainprm="1" biastype="none" ctrlrange="0 7"/>
    <velocity name="roll" site="centre" gear="0 0 0 1 0 0"/>
    <velocity name="pitch" site="centre" gear="0 0 0 0 1 0"/>
    <velocity name="yaw" site="centre" gear="0 0 0 0 0 1"/>
  </actuator>
</mujoco>
