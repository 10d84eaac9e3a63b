/** The decision thresholds of tracking in the page. Pixels are those of a frame of about 640x480. */
export const SETTINGS = Object.freeze({
  /** The inliers that a pose needs. Fewer keep tracking on bare walls, with poses that may be chance. */
  minTracks: 12,
  /** The same for the rough pose that starts a frame, which is checked again afterwards. */
  minCoarseTracks: 8,
  /** Frames for which a track may be followed from frame to frame alone. More bridge blur, and drift. */
  maxUnmatchedFrames: 5,
  /** Least normalized cross-correlation of a patch from the last frame. Lower follows through more blur. */
  minFollowedScore: 0.75,
  /** The same for a tracked landmark's own patch. Lower bears more change of view, and more mismatches. */
  minAlignedScore: 0.82,
  /** The same at half size, where a wrong place correlates better. */
  minHalfSizeScore: 0.88,
  /** The same for a landmark that is searched for anew, with no track to vouch for the place. */
  minFoundScore: 0.87,
  /** An inlier's reprojection error under the rough pose, and under the final one. Less rejects more. */
  maxCoarseErrorPx: 6,
  maxErrorPx: 3,
  /** How far a patch may lie from its prediction, at its pyramid level. More admits repeated texture. */
  maxShiftPx: 3,
  /** The predicted position's sigma, in scene depths a second. Less is steadier, and lags quick moves. */
  speedSigmaDepthsPerS: 0.4,
  /** After a gap in time this long, this share of the tracks must match again. A few would anywhere. */
  longGapS: 0.45,
  minShareAfterGap: 0.3,
  /** The drift that is assumed of the camera's tracker, as a share of the distance moved with no anchors. */
  driftShare: 0.03,
  /** The same for WebXR's odometry. */
  odometryDriftShare: 0.02,
  /** The drift, in scene depths, beyond which there is no pose. More draws content longer, and worse. */
  maxDriftDepths: 0.1,
  /** If an answer's anchors reproject within this angle, the tracker goes on. Otherwise it restarts there. */
  maxAgreementRad: 0.012,
  /** Beyond this angle an answer may be of a look-alike place, and only a second in a row is believed. */
  minContradictionRad: 0.1,
  /** The same for odometry, in scene depths. Such a correction is made at once, and a smaller one fades in. */
  minJumpDepths: 0.1,
  /** For how long a fix confirms the odometry. After that the state is coasting, and any answer is believed. */
  confirmedS: 3,
});
