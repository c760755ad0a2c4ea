<?xml version="1.0" encoding="UTF-8"?>
<tdm id="CCSDS_TDM_VERS" version="2.0">
  <header><COMMENT>Invented numbers</COMMENT><ORIGINATOR>TEST</ORIGINATOR></header>
  <body><segment>
    <metadata>
      <TIME_SYSTEM>UTC</TIME_SYSTEM>
      <PARTICIPANT_1>Hilltop</PARTICIPANT_1>
      <PARTICIPANT_2>Probe</PARTICIPANT_2>
      <MODE>SEQUENTIAL</MODE>
      <PATH>1,2,1</PATH>
      <ANGLE_TYPE>AZEL</ANGLE_TYPE>
      <RANGE_UNITS>km</RANGE_UNITS>
      <INTEGRATION_INTERVAL>2.0</INTEGRATION_INTERVAL>
      <INTEGRATION_REF>END</INTEGRATION_REF>
      <CORRECTION_RANGE>0.5</CORRECTION_RANGE>
      <CORRECTIONS_APPLIED>NO</CORRECTIONS_APPLIED>
    </metadata>
    <data>
      <observation><EPOCH>2021-063T00:01:00</EPOCH><RANGE>1210.25</RANGE></observation>
      <observation><EPOCH>2021-03-04T00:00:00</EPOCH><RANGE>1200.25</RANGE></observation>
      <observation><EPOCH>2021-03-04T00:00:10</EPOCH><DOPPLER_INTEGRATED>-1.5</DOPPLER_INTEGRATED></observation>
      <observation><EPOCH>2021-03-04T00:00:00</EPOCH><ANGLE_1>180.0</ANGLE_1></observation>
      <observation><EPOCH>2021-03-04T00:00:00</EPOCH><ANGLE_2>45.0</ANGLE_2></observation>
      <observation><EPOCH>2021-03-04T00:00:30</EPOCH><ANGLE_2>30.0</ANGLE_2></observation>
      <observation><EPOCH>2021-03-04T00:00:00</EPOCH><PR_N0>28.5</PR_N0></observation>
    </data>
  </segment></body>
</tdm>
