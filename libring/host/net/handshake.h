/*
 * handshake.h: how the two ends of a connection prove their keys, without showing them. No I/O.
 *
 *   caller                          server
 *   hello: versions, role, nonce ->
 *                                <- challenge: nonce, proof of the server key
 *   proof of the role's key      ->
 *                                <- welcome
 *
 * Either end may send a refusal instead, which names the cause.
 */
#pragma once
#include "host/net/keys.h"

#define HANDSHAKE_BYTES_MAX 1024

/* The welcome brings the secret of an express connection, so only claim this under CURVE. */
#define FEATURE_EXPRESS UINT64_C(1)

/* Who this process is. */
struct identity {
    const struct keys *keys;
    uint64_t cluster_id;
    uint32_t protocol;
    uint64_t features, required_features;
    /* A server's own address, if callers must have dialled just that. Without encryption this
     * keeps whoever holds another port from passing a caller's proofs on. */
    const char *address;
    GHashTable *named_keys; /* a server's: those that it lets in, by id; or NULL */
};

enum handshake_stage {
    HANDSHAKE_AWAITS_HELLO,
    HANDSHAKE_AWAITS_CHALLENGE,
    HANDSHAKE_AWAITS_PROOF,
    HANDSHAKE_AWAITS_WELCOME,
    HANDSHAKE_DONE,
    HANDSHAKE_REFUSED,
};

/* All zeros is a server's, before the hello. */
struct handshake {
    enum handshake_stage stage;
    enum role role; /* the peer's, once it is done */
    uint64_t key;   /* the id of its named key, or 0 */
    char why[256];  /* once it is refused; safe to print */

    bool has_express; /* once it is done: both have FEATURE_EXPRESS */
    uint8_t express_secret[SECRET_BYTES];

    uint8_t secret[CURVE_KEY_BYTES];  /* of the caller's nonce */
    uint8_t transcript[SECRET_BYTES]; /* a hash of what was said */
};

/* This build's identity. `keys` must outlive it. */
struct identity identity_of(const struct keys *keys, uint64_t cluster_id);

/* Starts a caller's, and returns the hello. */
GBytes *handshake_start(struct handshake *handshake, const struct identity *self,
                        const char *address);

/* Takes the peer's next message. Returns what to send back, or NULL. */
GBytes *handshake_take(struct handshake *handshake, const struct identity *self,
                       struct span message);
