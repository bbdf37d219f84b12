# The part of openpilot's wire format that this project reads or writes.
#
# Cap'n Proto puts no names on the wire: a field's place follows from the sizes of the fields before it, and a union
# member's tag from its rank. So `skip` members hold the tags of services we ignore, and `pad` fields hold the space of
# fields we ignore. Field names follow openpilot 0.10; ordinals inside padded structs do not. The file ID is our own.
@0x8c299ca6cef7e6d9;

struct Event {
  logMonoTime @0 :UInt64;  # ns, on the sender's monotonic clock
  valid @67 :Bool = true;

  union {
    initData @1 :InitData;
    roadCameraState @2 :CameraState;
    deviceState @6 :DeviceState;
    roadEncodeIdx @15 :EncodeIndex;
    liveCalibration @19 :LiveCalibration;
    carState @22 :CarState;
    carControl @23 :CarControl;
    cameraOdometry @63 :CameraOdometry;
    carParams @69 :CarParams;
    driverMonitoringState @71 :DriverMonitoring;
    liveLocationKalmanDEPRECATED @72 :Localiser;
    sentinel @73 :Sentinel;
    wideRoadCameraState @74 :CameraState;
    modelV2 @75 :Model;
    wideRoadEncodeIdx @77 :EncodeIndex;
    roadEncodeData @86 :EncodeData;
    wideRoadEncodeData @88 :EncodeData;
    qRoadEncodeIdx @90 :EncodeIndex;
    drivingModelData @128 :ModelSummary;
    livePose @129 :LivePose;
    liveDelay @146 :LiveDelay;
    driverMonitoringStateV2 @151 :DriverMonitoringV2;

    skip3 @3 :Void; skip4 @4 :Void; skip5 @5 :Void; skip7 @7 :Void; skip8 @8 :Void;
    skip9 @9 :Void; skip10 @10 :Void; skip11 @11 :Void; skip12 @12 :Void; skip13 @13 :Void;
    skip14 @14 :Void; skip16 @16 :Void; skip17 @17 :Void; skip18 @18 :Void; skip20 @20 :Void;
    skip21 @21 :Void; skip24 @24 :Void; skip25 @25 :Void; skip26 @26 :Void; skip27 @27 :Void;
    skip28 @28 :Void; skip29 @29 :Void; skip30 @30 :Void; skip31 @31 :Void; skip32 @32 :Void;
    skip33 @33 :Void; skip34 @34 :Void; skip35 @35 :Void; skip36 @36 :Void; skip37 @37 :Void;
    skip38 @38 :Void; skip39 @39 :Void; skip40 @40 :Void; skip41 @41 :Void; skip42 @42 :Void;
    skip43 @43 :Void; skip44 @44 :Void; skip45 @45 :Void; skip46 @46 :Void; skip47 @47 :Void;
    skip48 @48 :Void; skip49 @49 :Void; skip50 @50 :Void; skip51 @51 :Void; skip52 @52 :Void;
    skip53 @53 :Void; skip54 @54 :Void; skip55 @55 :Void; skip56 @56 :Void; skip57 @57 :Void;
    skip58 @58 :Void; skip59 @59 :Void; skip60 @60 :Void; skip61 @61 :Void; skip62 @62 :Void;
    skip64 @64 :Void; skip65 @65 :Void; skip66 @66 :Void; skip68 @68 :Void; skip70 @70 :Void;
    skip76 @76 :Void; skip78 @78 :Void; skip79 @79 :Void; skip80 @80 :Void;
    skip81 @81 :Void; skip82 @82 :Void; skip83 @83 :Void; skip84 @84 :Void; skip85 @85 :Void;
    skip87 @87 :Void; skip89 @89 :Void; skip91 @91 :Void;
    skip92 @92 :Void; skip93 @93 :Void; skip94 @94 :Void; skip95 @95 :Void; skip96 @96 :Void;
    skip97 @97 :Void; skip98 @98 :Void; skip99 @99 :Void; skip100 @100 :Void; skip101 @101 :Void;
    skip102 @102 :Void; skip103 @103 :Void; skip104 @104 :Void; skip105 @105 :Void; skip106 @106 :Void;
    skip107 @107 :Void; skip108 @108 :Void; skip109 @109 :Void; skip110 @110 :Void; skip111 @111 :Void;
    skip112 @112 :Void; skip113 @113 :Void; skip114 @114 :Void; skip115 @115 :Void; skip116 @116 :Void;
    skip117 @117 :Void; skip118 @118 :Void; skip119 @119 :Void; skip120 @120 :Void; skip121 @121 :Void;
    skip122 @122 :Void; skip123 @123 :Void; skip124 @124 :Void; skip125 @125 :Void; skip126 @126 :Void;
    skip127 @127 :Void; skip130 @130 :Void; skip131 @131 :Void; skip132 @132 :Void;
    skip133 @133 :Void; skip134 @134 :Void; skip135 @135 :Void; skip136 @136 :Void; skip137 @137 :Void;
    skip138 @138 :Void; skip139 @139 :Void; skip140 @140 :Void; skip141 @141 :Void; skip142 @142 :Void;
    skip143 @143 :Void; skip144 @144 :Void; skip145 @145 :Void; skip147 @147 :Void; skip148 @148 :Void;
    skip149 @149 :Void; skip150 @150 :Void;
  }
}

# ---- Read ----

enum DeviceType { unknown @0; neo @1; chffrAndroid @2; chffrIos @3; tici @4; pc @5; tizi @6; mici @7; }
enum Sensor { unknown @0; ar0231 @1; ox03c10 @2; os04c10 @3; }

struct InitData {
  deviceType @0 :DeviceType;  # byte 0
  pad1 @1 :AnyPointer; pad2 @2 :AnyPointer; pad3 @3 :AnyPointer;
  version @4 :Text;  # pointer 3
}

struct Sentinel {
  type @0 :Type;
  enum Type { endOfSegment @0; endOfRoute @1; startOfSegment @2; startOfRoute @3; }
}

struct DeviceState {
  pad0 @0 :UInt64; pad1 @1 :UInt64; pad2 @2 :UInt64; pad3 @3 :UInt64; pad4 @4 :UInt64;
  pad5 @5 :UInt64; pad6 @6 :UInt64; pad7 @7 :UInt64; pad8 @8 :UInt64; pad9 @9 :UInt64; pad10 @10 :UInt16;
  deviceType @11 :DeviceType;  # byte 82
}

struct CameraState {
  frameId @0 :UInt32;  # byte 0
  timestampEof @1 :UInt64;  # byte 8
  pad2 @2 :UInt32; pad3 @3 :UInt64; pad4 @4 :UInt64;
  timestampSof @5 :UInt64;  # byte 32
  pad6 @6 :UInt64; pad7 @7 :UInt64; pad8 @8 :UInt64; pad9 @9 :UInt64; pad10 @10 :UInt64;
  sensor @11 :Sensor;  # byte 80
}

struct EncodeIndex {
  frameId @0 :UInt32;
  type @1 :Type;
  encodeId @2 :UInt32;  # counts encoded frames from the start of the route
  segmentNum @3 :Int32;
  segmentId @4 :UInt32;  # the frame's place in its segment's video file
  pad5 @5 :UInt32;
  timestampSof @6 :UInt64;
  timestampEof @7 :UInt64;
  flags @8 :UInt32;  # V4L2's buffer flags
  len @9 :UInt32;  # of the packet, without the header

  enum Type {
    bigBoxLossless @0; fullHEVC @1; bigBoxHEVCDEPRECATED @2; chffrAndroidH264DEPRECATED @3;
    fullLosslessClipDEPRECATED @4; frontDEPRECATED @5; qcameraH264 @6; livestreamH264 @7;
  }
}

struct EncodeData {
  idx @0 :EncodeIndex;
  data @1 :Data;
  header @2 :Data;  # the parameter sets; only with a key frame
  pad3 @3 :UInt64;
  width @4 :UInt32;
  height @5 :UInt32;
}

struct LiveCalibration {
  pad0 @0 :UInt8; pad1 @1 :UInt8;
  calStatus @2 :Status;  # byte 2
  pad3 @3 :AnyPointer; pad4 @4 :AnyPointer; pad5 @5 :AnyPointer; pad6 @6 :AnyPointer;
  rpyCalib @7 :List(Float32);  # pointer 4
  pad8 @8 :AnyPointer;
  wideFromDeviceEuler @9 :List(Float32);  # pointer 6
  height @10 :List(Float32);  # pointer 7
  enum Status { uncalibrated @0; calibrated @1; invalid @2; recalibrating @3; }
}

struct LiveDelay {
  lateralDelay @0 :Float32;
}

struct LivePose {
  pad0 @0 :AnyPointer;
  velocityDevice @1 :Vector;
  pad2 @2 :AnyPointer;
  angularVelocityDevice @3 :Vector;

  struct Vector {
    x @0 :Float32; y @1 :Float32; z @2 :Float32;
    pad3 @3 :UInt32; pad4 @4 :UInt64;
    valid @5 :Bool;
  }
}

# What releases up to 0.9.7 log in its place.
struct Localiser {
  pad0 @0 :AnyPointer; pad1 @1 :AnyPointer; pad2 @2 :AnyPointer; pad3 @3 :AnyPointer;
  velocityDevice @4 :Vector;
  pad5 @5 :AnyPointer; pad6 @6 :AnyPointer; pad7 @7 :AnyPointer;
  angularVelocityDevice @8 :Vector;

  struct Vector { value @0 :List(Float64); pad1 @1 :AnyPointer; valid @2 :Bool; }
}

struct CarState {
  vEgo @0 :Float32;  # byte 0
  pad1 @1 :UInt32; pad2 @2 :Bool; pad3 @3 :Bool;
  steeringPressed @4 :Bool;  # bit 66
  standstill @5 :Bool;  # bit 67
  pad6 @6 :Bool;
  leftBlinker @7 :Bool;  # bit 69
  rightBlinker @8 :Bool;  # bit 70
  pad9 @9 :UInt32;
  steeringAngleDeg @10 :Float32;  # byte 16; positive to the left
  steeringTorque @11 :Float32;  # byte 20; positive to the left
  pad12 @12 :UInt32;
  aEgo @13 :Float32;  # byte 28
  pad14 @14 :UInt32;
  yawRate @15 :Float32;  # byte 36; positive to the left, and 0 in most cars
  pad16 @16 :UInt32;
  pad17 @17 :Bool; pad18 @18 :UInt8;  # closes the gaps in bytes 8 and 9
  gearShifter @19 :GearShifter;  # byte 10
  leftBlindspot @20 :Bool;  # bit 352
  rightBlindspot @21 :Bool;  # bit 353

  enum GearShifter {
    unknown @0; park @1; drive @2; neutral @3; reverse @4; sport @5; low @6; brake @7; eco @8; manumatic @9;
  }
}

struct CarControl {
  enabled @0 :Bool;
  pad1 @1 :Bool;
  latActive @2 :Bool;
}

struct CarParams {
  pad0 @0 :UInt64; pad1 @1 :UInt64; pad2 @2 :UInt32;
  wheelbase @3 :Float32;  # byte 20
  pad4 @4 :UInt32;
  steerRatio @5 :Float32;  # byte 28
  pad6 @6 :UInt64; pad7 @7 :UInt64; pad8 @8 :UInt64; pad9 @9 :UInt64;
  steerActuatorDelay @10 :Float32;  # byte 64
  pad11 @11 :UInt32; pad12 @12 :UInt64; pad13 @13 :UInt64; pad14 @14 :UInt64; pad15 @15 :UInt32;
  longitudinalActuatorDelay @16 :Float32;  # byte 100
}

struct DriverMonitoring {
  pad0 @0 :Bool; pad1 @1 :Bool;
  isRHD @2 :Bool;
}

# Releases after 0.10 send this in its place, under the same service name.
struct DriverMonitoringV2 {
  pad0 @0 :Bool; pad1 @1 :Bool; pad2 @2 :Bool;
  isRHD @3 :Bool;
}

# ---- Written, and read back from logs ----

enum LaneChangeState { off @0; preLaneChange @1; laneChangeStarting @2; laneChangeFinishing @3; }
enum LaneChangeDirection { none @0; left @1; right @2; }

struct Curve {
  x @0 :List(Float32); y @1 :List(Float32); z @2 :List(Float32);
  t @3 :List(Float32);
  xStd @4 :List(Float32); yStd @5 :List(Float32); zStd @6 :List(Float32);
}

struct Action {
  desiredCurvature @0 :Float32;
  desiredAcceleration @1 :Float32;
  shouldStop @2 :Bool;
}

struct Model {
  frameId @0 :UInt32;
  frameAge @1 :UInt32;
  frameDropPerc @2 :Float32;
  timestampEof @3 :UInt64;
  position @4 :Curve;
  orientation @5 :Curve;
  velocity @6 :Curve;
  orientationRate @7 :Curve;
  laneLines @8 :List(Curve);
  laneLineProbs @9 :List(Float32);
  roadEdges @10 :List(Curve);
  pad11 @11 :AnyPointer;
  meta @12 :Meta;
  laneLineStds @13 :List(Float32);
  roadEdgeStds @14 :List(Float32);
  modelExecutionTime @15 :Float32;
  pad16 @16 :AnyPointer; pad17 @17 :UInt32;
  leadsV3 @18 :List(Lead);
  acceleration @19 :Curve;
  frameIdExtra @20 :UInt32;
  pad21 @21 :AnyPointer; pad22 @22 :Bool;
  confidence @23 :Confidence;
  pad24 @24 :UInt64; pad25 @25 :AnyPointer;
  action @26 :Action;

  enum Confidence { red @0; yellow @1; green @2; }

  struct Lead {
    prob @0 :Float32;
    probTime @1 :Float32;
    t @2 :List(Float32);
    x @3 :List(Float32); xStd @4 :List(Float32);
    y @5 :List(Float32); yStd @6 :List(Float32);
    v @7 :List(Float32); vStd @8 :List(Float32);
    a @9 :List(Float32); aStd @10 :List(Float32);
  }

  struct Meta {
    engagedProb @0 :Float32;
    desirePrediction @1 :List(Float32);
    pad2 @2 :UInt32; pad3 @3 :UInt32; pad4 @4 :UInt32;
    desireState @5 :List(Float32);
    disengagePredictions @6 :Disengagements;
    hardBrakePredicted @7 :Bool;
    laneChangeState @8 :LaneChangeState;
    laneChangeDirection @9 :LaneChangeDirection;
  }

  struct Disengagements {
    t @0 :List(Float32);
    brakeDisengageProbs @1 :List(Float32);
    gasDisengageProbs @2 :List(Float32);
    steerOverrideProbs @3 :List(Float32);
    brake3MetersPerSecondSquaredProbs @4 :List(Float32);
    brake4MetersPerSecondSquaredProbs @5 :List(Float32);
    brake5MetersPerSecondSquaredProbs @6 :List(Float32);
    gasPressProbs @7 :List(Float32);
  }
}

struct ModelSummary {
  frameId @0 :UInt32;
  frameIdExtra @1 :UInt32;
  action @2 :Action;
  laneLineMeta @3 :EgoLane;
  meta @4 :Meta;
  path @5 :Polynomial;
  frameDropPerc @6 :Float32;
  modelExecutionTime @7 :Float32;

  struct EgoLane { leftY @0 :Float32; rightY @1 :Float32; leftProb @2 :Float32; rightProb @3 :Float32; }
  struct Meta { laneChangeState @0 :LaneChangeState; laneChangeDirection @1 :LaneChangeDirection; }

  struct Polynomial {  # in time, constant term first
    xCoefficients @0 :List(Float32);
    yCoefficients @1 :List(Float32);
    zCoefficients @2 :List(Float32);
  }
}

struct CameraOdometry {
  trans @0 :List(Float32);
  rot @1 :List(Float32);
  transStd @2 :List(Float32);
  rotStd @3 :List(Float32);
  frameId @4 :UInt32;
  timestampEof @5 :UInt64;
  wideFromDeviceEuler @6 :List(Float32);
  wideFromDeviceEulerStd @7 :List(Float32);
  roadTransformTrans @8 :List(Float32);
  roadTransformTransStd @9 :List(Float32);
}
