//! Names of the information elements that flow exporters commonly send. Any other is known by its number.

use super::element::Element;

pub fn name(element: Element) -> Option<&'static str> {
    all().find(|&(known, _)| known == element).map(|(_, name)| name)
}

pub fn element(name: &str) -> Option<Element> {
    all().find(|(_, known)| known.eq_ignore_ascii_case(name)).map(|(element, _)| element)
}

fn all() -> impl Iterator<Item = (Element, &'static str)> {
    let iana = IANA.iter().map(|&(number, name)| (Element::iana(number), name));
    iana.chain(VENDORS.iter().map(|&(enterprise, number, name)| (Element { enterprise, number }, name)))
}

const VENDORS: &[(u32, u16, &str)] = &[
    (0, 33002, "asaExtendedEvent"),
    (0, 40000, "asaUserName"),
    (0, 40001, "asaTranslatedSourceAddress"),
    (0, 40002, "asaTranslatedDestinationAddress"),
    (0, 40005, "asaFirewallEvent"),
    (15397, 3, "proceraIncomingOctets"),
    (15397, 4, "proceraOutgoingOctets"),
    (15397, 5, "proceraIncomingPackets"),
    (15397, 6, "proceraOutgoingPackets"),
    (43823, 2000, "fastdpiSessionId"),
    (43823, 2001, "fastdpiHost"),
    (43823, 2002, "fastdpiProtocol"),
    (43823, 2003, "fastdpiLogin"),
];

/// From IANA's registry of IPFIX information elements.
#[rustfmt::skip]
const IANA: &[(u16, &str)] = &[
    (1, "octetDeltaCount"), (2, "packetDeltaCount"), (3, "deltaFlowCount"), (4, "protocolIdentifier"),
    (5, "ipClassOfService"), (6, "tcpControlBits"), (7, "sourceTransportPort"), (8, "sourceIPv4Address"),
    (9, "sourceIPv4PrefixLength"), (10, "ingressInterface"), (11, "destinationTransportPort"),
    (12, "destinationIPv4Address"), (13, "destinationIPv4PrefixLength"), (14, "egressInterface"),
    (15, "ipNextHopIPv4Address"), (16, "bgpSourceAsNumber"), (17, "bgpDestinationAsNumber"),
    (18, "bgpNextHopIPv4Address"), (19, "postMCastPacketDeltaCount"), (20, "postMCastOctetDeltaCount"),
    (21, "flowEndSysUpTime"), (22, "flowStartSysUpTime"), (23, "postOctetDeltaCount"), (24, "postPacketDeltaCount"),
    (25, "minimumIpTotalLength"), (26, "maximumIpTotalLength"), (27, "sourceIPv6Address"),
    (28, "destinationIPv6Address"), (29, "sourceIPv6PrefixLength"), (30, "destinationIPv6PrefixLength"),
    (31, "flowLabelIPv6"), (32, "icmpTypeCodeIPv4"), (33, "igmpType"), (34, "samplingInterval"),
    (35, "samplingAlgorithm"), (36, "flowActiveTimeout"), (37, "flowIdleTimeout"), (38, "engineType"), (39, "engineId"),
    (40, "exportedOctetTotalCount"), (41, "exportedMessageTotalCount"), (42, "exportedFlowRecordTotalCount"),
    (43, "ipv4RouterSc"), (44, "sourceIPv4Prefix"), (45, "destinationIPv4Prefix"), (46, "mplsTopLabelType"),
    (47, "mplsTopLabelIPv4Address"), (48, "samplerId"), (49, "samplerMode"), (50, "samplerRandomInterval"),
    (51, "classId"), (52, "minimumTTL"), (53, "maximumTTL"), (54, "fragmentIdentification"),
    (55, "postIpClassOfService"), (56, "sourceMacAddress"), (57, "postDestinationMacAddress"), (58, "vlanId"),
    (59, "postVlanId"), (60, "ipVersion"), (61, "flowDirection"), (62, "ipNextHopIPv6Address"),
    (63, "bgpNextHopIPv6Address"), (64, "ipv6ExtensionHeaders"), (70, "mplsTopLabelStackSection"),
    (71, "mplsLabelStackSection2"), (72, "mplsLabelStackSection3"), (73, "mplsLabelStackSection4"),
    (74, "mplsLabelStackSection5"), (75, "mplsLabelStackSection6"), (80, "destinationMacAddress"),
    (81, "postSourceMacAddress"), (82, "interfaceName"), (83, "interfaceDescription"), (84, "samplerName"),
    (85, "octetTotalCount"), (86, "packetTotalCount"), (87, "flagsAndSamplerId"), (88, "fragmentOffset"),
    (89, "forwardingStatus"), (90, "mplsVpnRouteDistinguisher"), (91, "mplsTopLabelPrefixLength"),
    (92, "srcTrafficIndex"), (93, "dstTrafficIndex"), (94, "applicationDescription"), (95, "applicationId"),
    (96, "applicationName"), (98, "postIpDiffServCodePoint"), (99, "multicastReplicationFactor"), (100, "className"),
    (101, "classificationEngineId"), (128, "bgpNextAdjacentAsNumber"), (129, "bgpPrevAdjacentAsNumber"),
    (130, "exporterIPv4Address"), (131, "exporterIPv6Address"), (132, "droppedOctetDeltaCount"),
    (133, "droppedPacketDeltaCount"), (134, "droppedOctetTotalCount"), (135, "droppedPacketTotalCount"),
    (136, "flowEndReason"), (137, "commonPropertiesId"), (138, "observationPointId"), (139, "icmpTypeCodeIPv6"),
    (140, "mplsTopLabelIPv6Address"), (141, "lineCardId"), (142, "portId"), (143, "meteringProcessId"),
    (144, "exportingProcessId"), (145, "templateId"), (146, "wlanChannelId"), (147, "wlanSSID"), (148, "flowId"),
    (149, "observationDomainId"), (150, "flowStartSeconds"), (151, "flowEndSeconds"), (152, "flowStartMilliseconds"),
    (153, "flowEndMilliseconds"), (154, "flowStartMicroseconds"), (155, "flowEndMicroseconds"),
    (156, "flowStartNanoseconds"), (157, "flowEndNanoseconds"), (158, "flowStartDeltaMicroseconds"),
    (159, "flowEndDeltaMicroseconds"), (160, "systemInitTimeMilliseconds"), (161, "flowDurationMilliseconds"),
    (162, "flowDurationMicroseconds"), (163, "observedFlowTotalCount"), (164, "ignoredPacketTotalCount"),
    (165, "ignoredOctetTotalCount"), (166, "notSentFlowTotalCount"), (167, "notSentPacketTotalCount"),
    (168, "notSentOctetTotalCount"), (169, "destinationIPv6Prefix"), (170, "sourceIPv6Prefix"),
    (171, "postOctetTotalCount"), (172, "postPacketTotalCount"), (176, "icmpTypeIPv4"), (177, "icmpCodeIPv4"),
    (178, "icmpTypeIPv6"), (179, "icmpCodeIPv6"), (180, "udpSourcePort"), (181, "udpDestinationPort"),
    (182, "tcpSourcePort"), (183, "tcpDestinationPort"), (184, "tcpSequenceNumber"), (185, "tcpAcknowledgementNumber"),
    (186, "tcpWindowSize"), (189, "ipHeaderLength"), (190, "totalLengthIPv4"), (191, "payloadLengthIPv6"),
    (192, "ipTTL"), (193, "nextHeaderIPv6"), (194, "mplsPayloadLength"), (195, "ipDiffServCodePoint"),
    (196, "ipPrecedence"), (197, "fragmentFlags"), (198, "octetDeltaSumOfSquares"), (199, "octetTotalSumOfSquares"),
    (205, "udpMessageLength"), (206, "isMulticast"), (207, "ipv4IHL"), (208, "ipv4Options"), (209, "tcpOptions"),
    (210, "paddingOctets"), (214, "exportProtocolVersion"), (215, "exportTransportProtocol"), (224, "ipTotalLength"),
    (225, "postNATSourceIPv4Address"), (226, "postNATDestinationIPv4Address"), (227, "postNAPTSourceTransportPort"),
    (228, "postNAPTDestinationTransportPort"), (229, "natOriginatingAddressRealm"), (230, "natEvent"),
    (231, "initiatorOctets"), (232, "responderOctets"), (233, "firewallEvent"), (234, "ingressVRFID"),
    (235, "egressVRFID"), (236, "VRFname"), (239, "biflowDirection"), (243, "dot1qVlanId"), (244, "dot1qPriority"),
    (245, "dot1qCustomerVlanId"), (246, "dot1qCustomerPriority"), (252, "ingressPhysicalInterface"),
    (253, "egressPhysicalInterface"), (254, "postDot1qVlanId"), (255, "postDot1qCustomerVlanId"), (256, "ethernetType"),
    (257, "postIpPrecedence"), (281, "postNATSourceIPv6Address"), (282, "postNATDestinationIPv6Address"),
    (283, "natPoolId"), (284, "natPoolName"), (291, "basicList"), (292, "subTemplateList"),
    (293, "subTemplateMultiList"), (298, "initiatorPackets"), (299, "responderPackets"), (300, "observationDomainName"),
    (301, "selectionSequenceId"), (302, "selectorId"), (303, "informationElementId"), (304, "selectorAlgorithm"),
    (305, "samplingPacketInterval"), (306, "samplingPacketSpace"), (307, "samplingTimeInterval"),
    (308, "samplingTimeSpace"), (309, "samplingSize"), (310, "samplingPopulation"), (311, "samplingProbability"),
    (312, "dataLinkFrameSize"), (313, "ipHeaderPacketSection"), (314, "ipPayloadPacketSection"),
    (315, "dataLinkFrameSection"), (322, "observationTimeSeconds"), (323, "observationTimeMilliseconds"),
    (324, "observationTimeMicroseconds"), (325, "observationTimeNanoseconds"), (335, "selectorName"),
    (346, "privateEnterpriseNumber"), (351, "layer2SegmentId"), (352, "layer2OctetDeltaCount"),
    (353, "layer2OctetTotalCount"), (361, "portRangeStart"), (362, "portRangeEnd"), (363, "portRangeStepSize"),
    (364, "portRangeNumPorts"), (365, "staMacAddress"), (366, "staIPv4Address"), (367, "wtpMacAddress"),
    (371, "userName"), (372, "applicationCategoryName"), (373, "applicationSubCategoryName"),
    (374, "applicationGroupName"), (401, "transportOctetDeltaCount"), (402, "transportPacketDeltaCount"),
    (455, "mobileIMSI"), (456, "mobileMSISDN"), (457, "httpStatusCode"), (459, "httpRequestMethod"),
    (460, "httpRequestHost"), (461, "httpRequestTarget"),
];
