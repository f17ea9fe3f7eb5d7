-- Fills the new columns from the audit log, as far back as it goes. A restore of an older backup runs this too.
UPDATE admin_tokens SET created_by = (
    SELECT MIN(actor) FROM audit_events WHERE target = admin_tokens.id AND action = 'admin_token.create'
) WHERE created_by IS NULL;

UPDATE api_keys SET self_service = TRUE WHERE EXISTS (
    SELECT 1 FROM audit_events
    WHERE target = api_keys.id AND action = 'api_key.create' AND actor = 'user:' || api_keys.user_id
);

UPDATE clients SET registered_with = (
    SELECT MIN(SUBSTR(actor, LENGTH('initial-access-token:') + 1)) FROM audit_events
    WHERE target = COALESCE((SELECT id FROM services WHERE client_id = clients.id), clients.id)
        AND actor LIKE 'initial-access-token:%'
) WHERE origin IN ('"protected"', '"service"');
