//! Error codes, from IANA's "PCEP-ERROR Object Error Types and Values".

use std::fmt;

use serde::{Deserialize, Serialize};

/// An Error-Type and Error-value (RFC 5440 §7.15).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ErrorCode {
    pub kind: u8,
    pub value: u8,
}

macro_rules! codes {
    ($($name:ident = $kind:literal / $value:literal, $text:literal;)*) => {
        impl ErrorCode {
            $(#[doc = $text] pub const $name: Self = Self::new($kind, $value);)*

            /// What the registry calls this value, or failing that its Error-Type.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$name => $text,)*
                    _ => self.kind_name(),
                }
            }
        }
    };
}

codes! {
    INVALID_OPEN = 1 / 1, "Reception of an invalid Open message or a non Open message";
    OPEN_WAIT_EXPIRED = 1 / 2, "No Open message received before the expiration of the OpenWait timer";
    NON_NEGOTIABLE_SESSION = 1 / 3, "Unacceptable and non negotiable session characteristics";
    NEGOTIABLE_SESSION = 1 / 4, "Unacceptable but negotiable session characteristics";
    SECOND_OPEN_UNACCEPTABLE = 1 / 5, "Second Open message with still unacceptable session characteristics";
    UNACCEPTABLE_PROPOSAL = 1 / 6, "PCErr message proposing unacceptable session characteristics";
    KEEP_WAIT_EXPIRED = 1 / 7, "No Keepalive or PCErr message before the expiration of the KeepWait timer";
    VERSION_NOT_SUPPORTED = 1 / 8, "PCEP version not supported";

    CAPABILITY_NOT_SUPPORTED = 2 / 0, "Capability not supported";

    UNRECOGNIZED_OBJECT_CLASS = 3 / 1, "Unrecognized object class";
    UNRECOGNIZED_OBJECT_TYPE = 3 / 2, "Unrecognized object type";

    UNSUPPORTED_OBJECT_CLASS = 4 / 1, "Not supported object class";
    UNSUPPORTED_OBJECT_TYPE = 4 / 2, "Not supported object type";
    UNSUPPORTED_PARAMETER = 4 / 4, "Unsupported parameter";
    UNSUPPORTED_PERFORMANCE_CONSTRAINT = 4 / 5, "Unsupported network performance constraint";
    UNSUPPORTED_BANDWIDTH_TYPE = 4 / 6, "BANDWIDTH object type 3 or 4 not supported";
    UNSUPPORTED_ENDPOINT_TYPE = 4 / 7, "Unsupported endpoint type in a Generalized Endpoint object";
    UNSUPPORTED_ENDPOINT_TLV = 4 / 8, "Unsupported TLV present in a Generalized Endpoint object";
    UNSUPPORTED_GRANULARITY = 4 / 9, "Unsupported granularity in the RP object flags";

    METRIC_C_BIT_SET = 5 / 1, "C bit of the METRIC object set";
    RP_O_BIT_CLEARED = 5 / 2, "O bit of the RP object cleared";
    OBJECTIVE_FUNCTION_NOT_ALLOWED = 5 / 3, "Objective function not allowed";
    RP_OF_BIT_SET = 5 / 4, "OF bit of the RP object set";
    GLOBAL_OPTIMIZATION_NOT_ALLOWED = 5 / 5, "Global concurrent optimization not allowed";
    MONITORING_REJECTED = 5 / 6, "Monitoring message supported but rejected due to policy violation";
    P2MP_COMPUTATION_NOT_ALLOWED = 5 / 7, "P2MP path computation is not allowed";
    PERFORMANCE_CONSTRAINT_NOT_ALLOWED = 5 / 8, "Not allowed network performance constraint";

    RP_MISSING = 6 / 1, "RP object missing";
    RRO_MISSING = 6 / 2, "RRO missing for a reoptimization request";
    END_POINTS_MISSING = 6 / 3, "END-POINTS object missing";
    MONITORING_MISSING = 6 / 4, "MONITORING object missing";
    LSP_MISSING = 6 / 8, "LSP object missing";
    ERO_MISSING = 6 / 9, "ERO object missing";
    SRP_MISSING = 6 / 10, "SRP object missing";
    LSP_IDENTIFIERS_MISSING = 6 / 11, "LSP-IDENTIFIERS TLV missing";
    LSP_DB_VERSION_MISSING = 6 / 12, "LSP-DB-VERSION TLV missing";
    S2LS_MISSING = 6 / 13, "S2LS object missing";
    P2MP_LSP_IDENTIFIERS_MISSING = 6 / 14, "P2MP-LSP-IDENTIFIERS TLV missing";
    DISJOINTNESS_CONFIGURATION_MISSING = 6 / 15, "DISJOINTNESS-CONFIGURATION TLV missing";
    SCHEDULED_TLV_MISSING = 6 / 16, "Scheduled TLV missing";
    CCI_MISSING = 6 / 17, "CCI object missing";
    VIRTUAL_NETWORK_TLV_MISSING = 6 / 18, "VIRTUAL-NETWORK-TLV missing";
    NATIVE_IP_MISSING = 6 / 19, "Native IP object missing";
    LABEL_REQUEST_MISSING = 6 / 20, "LABEL-REQUEST TLV missing";
    MISSING_SR_POLICY_TLV = 6 / 21, "Missing SR Policy Mandatory TLV";
    MISSING_SR_POLICY_ASSOCIATION = 6 / 22, "Missing SR Policy Association";

    SYNCHRONIZED_REQUEST_MISSING = 7 / 0, "Synchronized path computation request missing";

    UNKNOWN_REQUEST_REFERENCE = 8 / 0, "Unknown request reference";

    SECOND_SESSION = 9 / 0, "Attempt to establish a second PCEP session";

    P_FLAG_NOT_SET = 10 / 1, "Object with the P flag not set although it must be set";
    BAD_LABEL_VALUE = 10 / 2, "Bad label value";
    UNSUPPORTED_NUMBER_OF_SR_ERO_SUBOBJECTS = 10 / 3, "Unsupported number of SR-ERO subobjects";
    BAD_LABEL_FORMAT = 10 / 4, "Bad label format";
    ERO_MIXES_SR_ERO = 10 / 5, "ERO mixes SR-ERO subobjects with other subobject types";
    SR_ERO_SID_AND_NAI_ABSENT = 10 / 6, "Both SID and NAI are absent in the SR-ERO subobject";
    SR_RRO_SID_AND_NAI_ABSENT = 10 / 7, "Both SID and NAI are absent in the SR-RRO subobject";
    SYMBOLIC_PATH_NAME_MISSING = 10 / 8, "SYMBOLIC-PATH-NAME TLV missing";
    MSD_EXCEEDS_DEFAULT = 10 / 9, "MSD exceeds the default for the PCEP session";
    RRO_MIXES_SR_RRO = 10 / 10, "RRO mixes SR-RRO subobjects with other subobject types";
    MALFORMED_OBJECT = 10 / 11, "Malformed object";
    MISSING_SR_CAPABILITY = 10 / 12, "Missing PCE-SR-CAPABILITY sub-TLV";
    UNSUPPORTED_NAI_TYPE = 10 / 13, "Unsupported NAI Type in the SR-ERO/SR-RRO subobject";
    UNKNOWN_SID = 10 / 14, "Unknown SID";
    NAI_CANNOT_BE_RESOLVED = 10 / 15, "NAI cannot be resolved to a SID";
    SRGB_NOT_FOUND = 10 / 16, "Could not find SRGB";
    SID_INDEX_EXCEEDS_SRGB = 10 / 17, "SID index exceeds SRGB size";
    SRLB_NOT_FOUND = 10 / 18, "Could not find SRLB";
    SID_INDEX_EXCEEDS_SRLB = 10 / 19, "SID index exceeds SRLB size";
    INCONSISTENT_SIDS = 10 / 20, "Inconsistent SIDs in SR-ERO/SR-RRO subobjects";
    MSD_MUST_BE_NONZERO = 10 / 21, "MSD must be nonzero";
    S2LS_O_FIELD_MISMATCH = 10 / 22, "Mismatch of O field in S2LS and LSP object";
    INCOMPATIBLE_H_PCE_OF_CODES = 10 / 23, "Incompatible OF codes in H-PCE";
    BAD_BANDWIDTH_TYPE = 10 / 24, "Bad BANDWIDTH object type 3 or 4";
    UNSUPPORTED_PROTECTION_FLAGS = 10 / 25, "Unsupported LSP Protection Flags";
    UNSUPPORTED_SECONDARY_PROTECTION_FLAGS = 10 / 26, "Unsupported Secondary LSP Protection Flags";
    UNSUPPORTED_LINK_PROTECTION_TYPE = 10 / 27, "Unsupported Link Protection Type";
    LABEL_SET_WITHOUT_R_BIT = 10 / 28, "LABEL-SET TLV present with O bit set but without R bit set in RP";
    LABEL_SET_WITH_O_AND_L_BITS = 10 / 29, "Wrong LABEL-SET TLV present with O and L bits set";
    LABEL_SET_WRONG_FORMAT = 10 / 30, "Wrong LABEL-SET TLV present with O bit set and wrong format";
    MISSING_GMPLS_CAPABILITY = 10 / 31, "Missing GMPLS-CAPABILITY TLV";
    INCOMPATIBLE_OF_CODE = 10 / 32, "Incompatible OF code";
    MISSING_PCECC_CAPABILITY = 10 / 33, "Missing PCECC Capability sub-TLV";
    MISSING_SRV6_CAPABILITY = 10 / 34, "Missing PCE-SRv6-CAPABILITY sub-TLV";
    SRV6_RRO_SID_AND_NAI_ABSENT = 10 / 35, "Both SID and NAI are absent in SRv6-RRO subobject";
    RRO_MIXES_SRV6_RRO = 10 / 36, "RRO mixes SRv6-RRO subobjects with other subobject types";
    INVALID_SRV6_SID_STRUCTURE = 10 / 37, "Invalid SRv6 SID Structure";
    CONFLICTING_PATH_ID = 10 / 38, "Conflicting Path ID";
    NATIVE_IP_CAPABILITY_NOT_SET = 10 / 39, "PCECC NATIVE-IP-TE-CAPABILITY bit is not set";
    UNSUPPORTED_NUMBER_OF_SRV6_ERO_SUBOBJECTS = 10 / 40, "Unsupported number of SRv6-ERO subobjects";
    UNSUPPORTED_SRV6_NAI_TYPE = 10 / 41, "Unsupported NAI Type in the SRv6-ERO/SRv6-RRO subobject";
    SRV6_ERO_SID_AND_NAI_ABSENT = 10 / 42, "Both SID and NAI are absent in the SRv6-ERO subobject";
    ERO_MIXES_SRV6_ERO = 10 / 43, "ERO mixes SRv6-ERO subobjects with other subobject types";
    MISSING_SRPOLICY_CAPABILITY = 10 / 44, "Missing SRPOLICY-CAPABILITY TLV";
    UNEXPECTED_PATH_ATTRIB = 10 / 45, "Unexpected PATH-ATTRIB Object";

    P2MP_INSUFFICIENT_MEMORY = 16 / 1, "Insufficient memory";
    P2MP_NOT_CAPABLE = 16 / 2, "The PCE is not capable of P2MP computation";

    NO_LEAF_TYPE_2 = 17 / 1, "No END-POINTS with leaf type 2";
    NO_LEAF_TYPE_3 = 17 / 2, "No END-POINTS with leaf type 3";
    NO_LEAF_TYPE_4 = 17 / 3, "No END-POINTS with leaf type 4";
    INCONSISTENT_END_POINTS = 17 / 4, "Inconsistent END-POINTS";

    FRAGMENTED_REQUEST_FAILURE = 18 / 1, "Fragmented request failure";
    FRAGMENTED_REPORT_FAILURE = 18 / 2, "Fragmented Report failure";
    FRAGMENTED_UPDATE_FAILURE = 18 / 3, "Fragmented Update failure";
    FRAGMENTED_INSTANTIATION_FAILURE = 18 / 4, "Fragmented Instantiation failure";

    NON_DELEGATED_LSP = 19 / 1, "Attempted LSP Update Request for a non-delegated LSP";
    UPDATE_NOT_ADVERTISED = 19 / 2, "Attempted LSP Update Request if the stateful capability was not advertised";
    UNKNOWN_PLSP_ID = 19 / 3, "Attempted LSP Update Request for an LSP identified by an unknown PLSP-ID";
    REPORT_NOT_ADVERTISED = 19 / 5, "Attempted LSP State Report if the stateful capability was not advertised";
    LSP_LIMIT_REACHED = 19 / 6, "PCE-initiated LSP limit reached";
    DELEGATION_CANNOT_BE_REVOKED = 19 / 7, "Delegation for PCE-initiated LSP cannot be revoked";
    NON_ZERO_PLSP_ID = 19 / 8, "Non-zero PLSP-ID in LSP Initiate Request";
    LSP_NOT_PCE_INITIATED = 19 / 9, "LSP is not PCE initiated";
    OPERATION_FREQUENCY_LIMIT_REACHED = 19 / 10, "PCE-initiated operation-frequency limit reached";
    P2MP_REPORT_NOT_ADVERTISED = 19 / 11, "Attempted LSP State Report for P2MP without the capability";
    P2MP_UPDATE_NOT_ADVERTISED = 19 / 12, "Attempted LSP Update Request for P2MP without the capability";
    P2MP_INSTANTIATION_NOT_ADVERTISED = 19 / 13, "Attempted LSP Instantiation for P2MP without the capability";
    AUTO_BANDWIDTH_NOT_ADVERTISED = 19 / 14, "Auto-Bandwidth capability was not advertised";
    SCHEDULING_NOT_ADVERTISED = 19 / 15, "Attempted LSP scheduling without the capability";
    PCECC_NOT_ADVERTISED = 19 / 16, "Attempted PCECC operations when PCECC capability was not advertised";
    STATEFUL_NOT_ADVERTISED = 19 / 17, "Stateful PCE capability was not advertised";
    UNKNOWN_LABEL = 19 / 18, "Unknown Label";
    SRV6_NOT_ADVERTISED = 19 / 19, "Attempted SRv6 when the capability was not advertised";
    PATH_BACKUP_NOT_SUPPORTED = 19 / 20, "Not supported path backup";
    NON_EMPTY_PATH = 19 / 21, "Non-empty path";
    ONLY_ONE_NATIVE_IP_OBJECT = 19 / 22, "Only one BPI, EPR, or PPA object can be included in this message";
    REOPTIMIZATION_STATE_UNAVAILABLE = 19 / 23, "LSP state info unavailable for reoptimization";
    EXCLUSION_STATE_NOT_FOUND = 19 / 24, "LSP state info for route exclusion not found";
    GMPLS_UPDATE_NOT_ADVERTISED = 19 / 25, "Attempted LSP update request for GMPLS without the capability";
    GMPLS_REPORT_NOT_ADVERTISED = 19 / 26, "Attempted LSP State Report for GMPLS without the capability";
    GMPLS_INSTANTIATION_NOT_ADVERTISED = 19 / 27, "Attempted LSP instantiation for GMPLS without the capability";
    GENERALIZED_ENDPOINT_WITHOUT_GMPLS = 19 / 28, "Use of the Generalized Endpoint object type for non-GMPLS LSPs";
    NATIVE_IP_NOT_ADVERTISED = 19 / 29, "Attempted Native IP operations when the capability was not advertised";
    UNKNOWN_NATIVE_IP_INFO = 19 / 30, "Unknown Native IP Info";
    INVALID_COLOR = 19 / 31, "Invalid Color";
    INCONSISTENT_COLOR = 19 / 32, "Inconsistent Color";
    SR_ALGORITHM_NOT_ADVERTISED = 19 / 33, "Attempted use of SR-Algorithm without advertised capability";
    UNSUPPORTED_CONSTRAINT_COMBINATION = 19 / 34, "Unsupported combination of constraints";
    PATH_MODIFICATION_BLOCKED = 19 / 35, "Path modification is blocked by constraint";
    UNSUPPORTED_MULTIPATH_CAPABILITY = 19 / 36, "Unsupported multipath capability";
    INVALID_OPPOSITE_PATH_MAPPING = 19 / 37, "Invalid opposite-direction path mapping";
    LOAD_BALANCING_WITH_MULTIPATH = 19 / 38, "LOAD-BALANCING and MULTIPATH-CAP TLV in the same request";

    CANNOT_PROCESS_REPORT = 20 / 1, "The PCE cannot process an otherwise valid LSP State Report";
    LSP_DB_VERSION_MISMATCH = 20 / 2, "LSP-DB version mismatch";
    SYNC_BEFORE_TRIGGER = 20 / 3, "Attempt to trigger synchronization before PCE trigger";
    TRIGGERED_SYNC_NOT_ADVERTISED = 20 / 4, "Attempt to trigger a synchronization without the capability";
    CANNOT_COMPLETE_SYNC = 20 / 5, "The PCC cannot complete the State Synchronization";
    INVALID_LSP_DB_VERSION = 20 / 6, "Received an invalid LSP-DB Version Number";
    INVALID_SPEAKER_ID = 20 / 7, "Received an invalid Speaker Entity Identifier";

    UNSUPPORTED_PATH_SETUP_TYPE = 21 / 1, "Unsupported path setup type";
    MISMATCHED_PATH_SETUP_TYPE = 21 / 2, "Mismatched path setup type";

    SYMBOLIC_PATH_NAME_IN_USE = 23 / 1, "SYMBOLIC-PATH-NAME in use";
    UNEXPECTED_SPEAKER_ID = 23 / 2, "Speaker identity included for an LSP that is not PCE initiated";

    UNACCEPTABLE_INSTANTIATION_PARAMETERS = 24 / 1, "Unacceptable instantiation parameters";
    INTERNAL_ERROR = 24 / 2, "Internal error";
    SIGNALING_ERROR = 24 / 3, "Signaling error";

    START_TLS_AFTER_EXCHANGE = 25 / 1, "Reception of StartTLS after any PCEP exchange";
    START_TLS_EXPECTED = 25 / 2, "Reception of any other message apart from StartTLS, Open, or PCErr";
    TLS_REQUIRED = 25 / 3, "Failure, connection without TLS is not possible";
    TLS_OPTIONAL = 25 / 4, "Failure, connection without TLS is possible";
    START_TLS_WAIT_EXPIRED = 25 / 5, "No StartTLS message (nor PCErr/Open) before StartTLSWait timer expiry";

    ASSOCIATION_TYPE_NOT_SUPPORTED = 26 / 1, "Association Type is not supported";
    TOO_MANY_LSPS_IN_ASSOCIATION = 26 / 2, "Too many LSPs in the association group";
    TOO_MANY_ASSOCIATIONS = 26 / 3, "Too many association groups";
    ASSOCIATION_UNKNOWN = 26 / 4, "Association unknown";
    CONFIGURED_ASSOCIATION_MISMATCH = 26 / 5, "Operator-configured association information mismatch";
    ASSOCIATION_INFORMATION_MISMATCH = 26 / 6, "Association information mismatch";
    CANNOT_JOIN_ASSOCIATION = 26 / 7, "Cannot join the association group";
    ASSOCIATION_ID_NOT_IN_RANGE = 26 / 8, "Association ID not in range";
    PROTECTION_TUNNEL_MISMATCH = 26 / 9, "Tunnel ID or End points mismatch for Path Protection Association";
    ANOTHER_PROTECTION_LSP = 26 / 10, "Attempt to add another working/protection LSP";
    PROTECTION_TYPE_NOT_SUPPORTED = 26 / 11, "Protection type is not supported";
    NOT_EXPECTING_POLICY_PARAMETERS = 26 / 12, "Not expecting policy parameters";
    UNACCEPTABLE_POLICY_PARAMETERS = 26 / 13, "Unacceptable policy parameters";
    ASSOCIATION_GROUP_MISMATCH = 26 / 14, "Association group mismatch";
    ASSOCIATION_TUNNEL_MISMATCH = 26 / 15, "Tunnel mismatch in the association group";
    ASSOCIATION_PATH_SETUP_TYPE_NOT_SUPPORTED = 26 / 16, "Path Setup Type not supported";
    BIDIRECTIONAL_DIRECTION_MISMATCH = 26 / 17, "Bidirectional LSP direction mismatch";
    BIDIRECTIONAL_CO_ROUTED_MISMATCH = 26 / 18, "Bidirectional LSP co-routed mismatch";
    ASSOCIATION_ENDPOINT_MISMATCH = 26 / 19, "Endpoint mismatch in the association group";
    SR_POLICY_IDENTIFIERS_MISMATCH = 26 / 20, "SR Policy Identifiers Mismatch";
    CANDIDATE_PATH_IDENTIFIER_MISMATCH = 26 / 21, "SR Policy Candidate Path Identifier Mismatch";

    LABEL_OUT_OF_RANGE = 31 / 1, "Label out of range";
    INSTRUCTION_FAILED = 31 / 2, "Instruction failed";
    INVALID_CCI = 31 / 3, "Invalid CCI";
    UNABLE_TO_ALLOCATE_CCI = 31 / 4, "Unable to allocate the specified CCI";
    INVALID_NEXT_HOP = 31 / 5, "Invalid next-hop information";

    INVALID_SID = 32 / 1, "Invalid SID";
    UNABLE_TO_ALLOCATE_SPECIFIED_BINDING = 32 / 2, "Unable to allocate the specified binding value";
    UNABLE_TO_ALLOCATE_NEW_BINDING = 32 / 3, "Unable to allocate a new binding label/SID";
    UNABLE_TO_REMOVE_BINDING = 32 / 4, "Unable to remove the binding value";
    INCONSISTENT_BINDING_TYPES = 32 / 5, "Inconsistent binding types";

    // Provisional: the SR P2MP draft leaves these values as "X". Each type counts from 255 down.
    INCOMPATIBLE_LEAF_TYPES = 2 / 255, "Incompatible SR P2MP leaf types";
    INVALID_ACTIVE_INSTANCE = 10 / 255, "Invalid active instance";
    ACTIVATION_ON_TRANSIT_OR_LEAF = 19 / 255, "Attempted activating instance on transit or leaf PCC";
}

impl ErrorCode {
    pub const fn new(kind: u8, value: u8) -> Self {
        Self { kind, value }
    }

    const fn kind_name(self) -> &'static str {
        match self.kind {
            1 => "PCEP session establishment failure",
            2 => "Capability not supported",
            3 => "Unknown object",
            4 => "Not supported object",
            5 => "Policy violation",
            6 => "Mandatory object missing",
            7 => "Synchronized path computation request missing",
            8 => "Unknown request reference",
            9 => "Attempt to establish a second PCEP session",
            10 => "Reception of an invalid object",
            16 => "P2MP capability error",
            17 => "P2MP END-POINTS error",
            18 => "P2MP fragmentation error",
            19 => "Invalid operation",
            20 => "LSP state synchronization error",
            21 => "Invalid traffic engineering path setup type",
            23 => "Bad parameter value",
            24 => "LSP instantiation error",
            25 => "PCEP StartTLS failure",
            26 => "Association error",
            31 => "PCECC failure",
            32 => "Binding label/SID failure",
            _ => "Unknown error",
        }
    }
}

impl fmt::Display for ErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{} ({})", self.kind, self.value, self.name())
    }
}

registry! {
    /// Why an LSP is down or an update failed: the LSP-ERROR-CODE TLV (RFC 8231 §7.3.3).
    LspErrorCode(u32) {
        UnknownReason = 1,
        LimitReached = 2,
        TooManyPendingUpdates = 3,
        UnacceptableParameters = 4,
        InternalError = 5,
        AdministrativelyDown = 6,
        Preempted = 7,
        RsvpSignalingError = 8,
        SidVerificationFails = 10,
    }
}

impl fmt::Display for LspErrorCode {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::UnknownReason => "unknown reason",
            Self::LimitReached => "limit reached for PCE-controlled LSPs",
            Self::TooManyPendingUpdates => "too many pending LSP update requests",
            Self::UnacceptableParameters => "unacceptable parameters",
            Self::InternalError => "internal error",
            Self::AdministrativelyDown => "LSP administratively brought down",
            Self::Preempted => "LSP preempted",
            Self::RsvpSignalingError => "RSVP signaling error",
            Self::SidVerificationFails => "SID verification fails",
            Self::Other(code) => return write!(f, "LSP error {code}"),
        })
    }
}
