// Weighted choice of a path. Policies, prefix SIDs and plain routes all end here.

control SelectPath(inout Metadata meta, inout standard_metadata_t std) {
    action use_group(GroupId group_id) {
        meta.group_id = group_id;
    }

    // A per-flow candidate path (RFC 9256 §8.6) has another group for some classes.
    table forwarding_class {
        key = {
            meta.group_id : exact @name("group_id");
            meta.class : exact @name("class");
        }
        actions = { use_group; @defaultonly NoAction; }
        const default_action = NoAction;
        size = FORWARDING_CLASSES;
    }

    // Each member carries its own alternative, taken while a port in `watch` is down. The group's
    // only action, since a target need not support several in one group.
    action use_path(PathId path_id, Port port, PortSet watch, PathId backup_id, Port backup_port) {
        bool repair = (meta.ports_down & watch) != 0;
        meta.path_id = repair ? backup_id : path_id;
        std.egress_spec = repair ? backup_port : port;
    }

    @name("paths")
    action_selector(HashAlgorithm.crc32, GROUP_MEMBERS, 32) paths;

    table group {
        key = {
            meta.group_id : exact @name("group_id");
            meta.hash : selector;
        }
        actions = { use_path; }
        implementation = paths;
        size = GROUPS;
    }

    apply {
        forwarding_class.apply();
        if (group.apply().miss) {
            meta.drop = DROP_NO_PATH;
        }
    }
}
