//! The tables, in the four types that both databases have.

diesel::table! {
    counters (name) {
        name -> Text,
        value -> BigInt,
    }
}

diesel::table! {
    signing_keys (id) {
        id -> Text,
        alg -> Text,
        sealed -> Binary,
        signing_since -> Nullable<BigInt>,
        retired_at -> Nullable<BigInt>,
        created_at -> BigInt,
    }
}

diesel::table! {
    tenants (id) {
        id -> Text,
        name -> Text,
        rules -> Text,
        stamp -> BigInt,
        disabled -> Bool,
        created_at -> BigInt,
        claims_changes -> BigInt,
    }
}

diesel::table! {
    users (id) {
        id -> Text,
        username -> Text,
        username_key -> Text,
        email -> Nullable<Text>,
        name -> Nullable<Text>,
        password_hash -> Nullable<Text>,
        password_set_by_tenant -> Bool,
        has_totp -> Bool,
        admin -> Bool,
        agent_access -> Bool,
        disabled -> Bool,
        stamp -> BigInt,
        created_at -> BigInt,
        email_verified -> Bool,
        claims_changes -> BigInt,
        access_version -> BigInt,
    }
}

diesel::table! {
    memberships (user_id, tenant_id) {
        user_id -> Text,
        tenant_id -> Text,
        admin -> Bool,
        sso_issuer -> Nullable<Text>,
        sso_subject -> Nullable<Text>,
        vouched_at -> Nullable<BigInt>,
        groups_stated_at -> Nullable<BigInt>,
    }
}

diesel::table! {
    vault (name) {
        name -> Text,
        sealed -> Binary,
        user_id -> Nullable<Text>,
        tenant_id -> Nullable<Text>,
    }
}

diesel::table! {
    account_links (user_id) {
        user_id -> Text,
        secret_digest -> Binary,
        user_stamp -> BigInt,
        made_by_tenant -> Bool,
        expires_at -> BigInt,
    }
}

diesel::table! {
    pending_requests (id_digest) {
        id_digest -> Binary,
        sealed -> Text,
        expires_at -> BigInt,
    }
}

diesel::table! {
    devices (grant_id) {
        grant_id -> Text,
        device_code_digest -> Binary,
        user_code_digest -> Binary,
        client_id -> Text,
        client_stamp -> Nullable<BigInt>,
        resource_id -> Nullable<Text>,
        scope -> Text,
        state -> Text,
        poll_interval -> BigInt,
        polled_at -> BigInt,
        created_at -> BigInt,
        expires_at -> BigInt,
    }
}

diesel::table! {
    provider_sessions (id_digest) {
        id_digest -> Binary,
        user_id -> Text,
        expires_at -> BigInt,
    }
}

diesel::table! {
    sessions (id) {
        id -> Text,
        secret_digest -> Binary,
        user_id -> Text,
        user_stamp -> BigInt,
        proof -> Text,
        auth_time -> BigInt,
        address -> Text,
        created_at -> BigInt,
        expires_at -> BigInt,
    }
}

diesel::table! {
    admin_tokens (id) {
        id -> Text,
        secret_digest -> Binary,
        name -> Text,
        tenant_id -> Nullable<Text>,
        read_only -> Bool,
        created_at -> BigInt,
        expires_at -> BigInt,
        created_by -> Nullable<Text>,
    }
}

diesel::table! {
    clients (id) {
        id -> Text,
        origin -> Text,
        tenant_id -> Nullable<Text>,
        name_key -> Text,
        metadata -> Text,
        machine_access -> Text,
        secrets -> Text,
        registration_token_digest -> Nullable<Binary>,
        stamp -> BigInt,
        disabled -> Bool,
        unclaimed_from -> Nullable<Text>,
        signing_in_until -> BigInt,
        fetched_at -> Nullable<BigInt>,
        created_at -> BigInt,
        admin_decisions -> Text,
        registered_with -> Nullable<Text>,
        claims_changes -> BigInt,
        access_version -> BigInt,
    }
}

diesel::table! {
    used_assertions (id_digest) {
        id_digest -> Binary,
        expires_at -> BigInt,
    }
}

diesel::table! {
    document_rules (id) {
        id -> Text,
        pattern -> Text,
        verdict -> Text,
        created_at -> BigInt,
    }
}

diesel::table! {
    initial_access_tokens (id) {
        id -> Text,
        secret_digest -> Binary,
        description -> Nullable<Text>,
        name_key -> Text,
        tenant_id -> Nullable<Text>,
        machine_access -> Text,
        registers -> Text,
        max_uses -> BigInt,
        usage_count -> BigInt,
        last_used_at -> Nullable<BigInt>,
        revoked -> Bool,
        created_at -> BigInt,
        expires_at -> BigInt,
    }
}

diesel::table! {
    resources (id) {
        id -> Text,
        spec -> Text,
        client_id -> Text,
        disabled -> Bool,
        created_at -> BigInt,
    }
}

diesel::table! {
    resource_uris (uri_key) {
        uri_key -> Text,
        resource_id -> Text,
    }
}

diesel::table! {
    service_secrets (name) {
        name -> Text,
        tenant_id -> Text,
        discard_at -> Nullable<BigInt>,
    }
}

diesel::table! {
    work_locks (name) {
        name -> Text,
        holder -> Text,
        expires_at -> BigInt,
    }
}

diesel::table! {
    idps (id) {
        id -> Text,
        tenant_id -> Text,
        name -> Text,
        kind -> Text,
        url -> Text,
        chosen_by -> Text,
        created_at -> BigInt,
    }
}

diesel::table! {
    services (id) {
        id -> Text,
        name -> Text,
        name_key -> Text,
        kind -> Text,
        tenant_id -> Text,
        url -> Nullable<Text>,
        url_chosen_by -> Text,
        client_id -> Text,
        key_digest -> Binary,
        idp_id -> Nullable<Text>,
        issuer -> Text,
        provider_client_id -> Text,
        provider_client_since -> BigInt,
        own_keys -> Bool,
        rotate_every -> Nullable<BigInt>,
        next_rotation_at -> Nullable<BigInt>,
        rotated_at -> Nullable<BigInt>,
        created_at -> BigInt,
    }
}

diesel::table! {
    credentials (id) {
        id -> Text,
        service_id -> Text,
        tenant_id -> Text,
        idp_id -> Nullable<Text>,
        state -> Text,
        public_keys -> Text,
        failures -> BigInt,
        due_at -> Nullable<BigInt>,
    }
}

diesel::table! {
    badge_keys (id) {
        id -> Text,
        tenant_id -> Text,
        public_key -> Text,
        retired_at -> Nullable<BigInt>,
        needed_until -> BigInt,
    }
}

diesel::table! {
    badges (id) {
        id -> Text,
        service_id -> Text,
        service_name -> Text,
        tenant_id -> Text,
        issuer -> Text,
        list_id -> Text,
        status_index -> BigInt,
        revoked -> Bool,
        created_at -> BigInt,
        expires_at -> BigInt,
        jwt -> Text,
    }
}

diesel::table! {
    grants (id) {
        id -> Text,
        user_id -> Text,
        tenant_id -> Text,
        client_id -> Text,
        resource_id -> Nullable<Text>,
        scope -> Text,
        user_stamp -> BigInt,
        tenant_stamp -> BigInt,
        client_stamp -> BigInt,
        auth_time -> BigInt,
        code_digest -> Binary,
        terms -> Text,
        salt -> Binary,
        generation -> BigInt,
        revoked -> Bool,
        created_at -> BigInt,
        last_used_at -> BigInt,
        expires_at -> BigInt,
    }
}

diesel::table! {
    api_keys (id) {
        id -> Text,
        secret_digest -> Binary,
        name -> Text,
        name_key -> Text,
        user_id -> Nullable<Text>,
        service_id -> Nullable<Text>,
        tenant_id -> Text,
        resource_id -> Text,
        scope -> Text,
        owner_stamp -> BigInt,
        tenant_stamp -> BigInt,
        revoked -> Bool,
        created_at -> BigInt,
        last_used_at -> Nullable<BigInt>,
        expires_at -> BigInt,
        self_service -> Bool,
    }
}

diesel::table! {
    #[sql_name = "reach"]
    subject_audiences (subject, audience) {
        subject -> Text,
        audience -> Text,
    }
}

diesel::table! {
    revocations (seq, audience) {
        seq -> BigInt,
        audience -> Text,
        subject -> Text,
        entry -> Text,
        expires_at -> BigInt,
    }
}

diesel::table! {
    subscribers (audience, instance) {
        audience -> Text,
        instance -> Text,
        name -> Nullable<Text>,
        address -> Text,
        applied_seq -> BigInt,
        acknowledged_at -> BigInt,
        lease_expires_at -> BigInt,
        enforces -> Text,
    }
}

diesel::table! {
    signal_streams (id) {
        id -> Text,
        resource_id -> Text,
        audience -> Text,
        description -> Nullable<Text>,
        events_requested -> Text,
        push_url -> Nullable<Text>,
        sealed_authorization -> Nullable<Binary>,
        status -> Text,
        status_reason -> Nullable<Text>,
        verified_at -> BigInt,
        failures -> BigInt,
        next_push_at -> BigInt,
        created_at -> BigInt,
    }
}

diesel::table! {
    signal_events (position) {
        position -> BigInt,
        stream_id -> Text,
        jti -> Text,
        claims -> Text,
        created_at -> BigInt,
    }
}

diesel::table! {
    audit_events (id) {
        id -> BigInt,
        at -> BigInt,
        actor -> Text,
        action -> Text,
        target -> Text,
        tenant_id -> Nullable<Text>,
        address -> Nullable<Text>,
        outcome -> Text,
        detail -> Text,
    }
}

diesel::table! {
    #[sql_name = "tallies"]
    activity_counters (at, tenant_id, kind) {
        at -> BigInt,
        tenant_id -> Text,
        kind -> Text,
        total -> BigInt,
    }
}

diesel::table! {
    refusals (position) {
        position -> BigInt,
        request_id -> Text,
        at -> BigInt,
        stage -> Text,
        client_id -> Nullable<Text>,
        client_name -> Nullable<Text>,
        tenant_id -> Nullable<Text>,
        address -> Text,
        error -> Text,
        description -> Text,
        comparison -> Text,
    }
}

diesel::table! {
    user_groups (id) {
        id -> Text,
        tenant_id -> Text,
        name -> Text,
        name_key -> Text,
        created_at -> BigInt,
        is_deleted -> Bool,
    }
}

diesel::table! {
    group_members (subject, group_id, source, access_version) {
        id -> Text,
        group_id -> Text,
        subject -> Text,
        user_id -> Nullable<Text>,
        client_id -> Nullable<Text>,
        source -> Text,
        claim_value -> Nullable<Text>,
        access_version -> BigInt,
        created_at -> BigInt,
    }
}

diesel::table! {
    blocked_applications (name_key) {
        name_key -> Text,
        created_at -> BigInt,
    }
}

diesel::joinable!(group_members -> user_groups (group_id));
diesel::joinable!(grants -> users (user_id));
diesel::joinable!(grants -> clients (client_id));
diesel::joinable!(grants -> tenants (tenant_id));
diesel::joinable!(memberships -> users (user_id));

diesel::allow_tables_to_appear_in_same_query!(
    clients,
    grants,
    group_members,
    memberships,
    subject_audiences,
    tenants,
    users
);
diesel::allow_tables_to_appear_in_same_query!(group_members, user_groups);
diesel::allow_tables_to_appear_in_same_query!(signal_events, signal_streams);
diesel::allow_tables_to_appear_in_same_query!(service_secrets, vault);
