// What every frame goes through first: is it ours, and what are its TTL, class and flow hash?

control Admit(in Headers hdr, inout Metadata meta, in standard_metadata_t std) {
    Mac port_mac = 0;
    bit<32> seed = 0;

    action admit(Mac mac, bit<32> hash_seed) {
        port_mac = mac;
        seed = hash_seed;
    }

    action refuse() {
        meta.drop = DROP_NOT_FOR_US;
    }

    table ingress_port {
        key = { std.ingress_port : exact @name("port"); }
        actions = { admit; @defaultonly refuse; }
        const default_action = refuse;
        size = PORTS;
    }

    bit<6> dscp = 0;

    action set_class(bit<3> class) {
        meta.class = class;
    }

    action precedence() {
        meta.class = dscp[5:3];
    }

    table dscp_class {
        key = { dscp : exact @name("dscp"); }
        actions = { set_class; @defaultonly precedence; }
        const default_action = precedence;
        size = 64;
    }

    // A CRC is linear: with only a different seed, the next switch would sort these flows just as
    // this one did and use one path. Adding the seed between CRCs breaks that, as the carries
    // depend on the flow.
    action hash_flow() {
        hash(meta.hash, HashAlgorithm.crc32, 32w0,
             { hdr.mpls[0].label, hdr.mpls[1].label, hdr.mpls[2].label, hdr.mpls[3].label,
               hdr.mpls[4].label, hdr.mpls[5].label, hdr.mpls[6].label, hdr.mpls[7].label,
               hdr.mpls[8].label, hdr.mpls[9].label, hdr.mpls[10].label, hdr.mpls[11].label,
               hdr.mpls[12].label, hdr.mpls[13].label, hdr.mpls[14].label, hdr.mpls[15].label,
               hdr.ipv4.src, hdr.ipv4.dst, hdr.ipv4.protocol,
               hdr.ipv6.src, hdr.ipv6.dst, hdr.ipv6.flow_label,
               meta.upper_layer, meta.l4_ports },
             64w0x100000000);
        meta.hash = meta.hash + seed;
        hash(meta.hash, HashAlgorithm.crc32, 32w0, { meta.hash }, 64w0x100000000);
        meta.hash = meta.hash + seed;
    }

    apply {
        meta.ingress_port = std.ingress_port;
        ingress_port.apply();
        bool group_address = hdr.ethernet.dst[40:40] == 1;
        if (!hdr.ethernet.isValid() || (hdr.ethernet.dst != port_mac && !group_address)) {
            refuse();
        }

        if (hdr.mpls[0].isValid()) {
            meta.ttl = hdr.mpls[0].ttl;
            meta.class = hdr.mpls[0].tc;
        } else {
            meta.bottom = 1;
            if (hdr.ipv4.isValid()) {
                meta.ttl = hdr.ipv4.ttl;
                dscp = hdr.ipv4.traffic_class[7:2];
            } else if (hdr.ipv6.isValid()) {
                meta.ttl = hdr.ipv6.hop_limit;
                dscp = hdr.ipv6.traffic_class[7:2];
            }
            dscp_class.apply();
        }
        hash_flow();
    }
}
