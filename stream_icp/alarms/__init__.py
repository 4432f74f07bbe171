"""Whether a stream has drifted from its calibration inliers, or its feed has broken."""
