"""Impedance tomography: electrodes of finite size, patterns of current, and reference scans."""
