#include "host/net/handshake.h"

#include <inttypes.h>
#include <sodium.h>

#include "base/config/conf.h"
#include "base/log.h"
#include "format/limits.h"
#include "format/message.h"
#include "host/net/handshake.pb-c.h"

struct identity identity_of(const struct keys *keys, uint64_t cluster_id)
{
    return (struct identity){.keys = keys, .cluster_id = cluster_id, .protocol = PROTOCOL_VERSION};
}

static Pb__Greeting greeting_of(const struct identity *self)
{
    Pb__Greeting greeting = PB__GREETING__INIT;
    greeting.protocol = self->protocol;
    greeting.features = self->features;
    greeting.required_features = self->required_features;
    greeting.cluster_id = self->cluster_id;
    return greeting;
}

G_GNUC_PRINTF(2, 3) static GBytes *refuse(struct handshake *handshake, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    g_vsnprintf(handshake->why, sizeof handshake->why, format, arguments);
    va_end(arguments);
    handshake->stage = HANDSHAKE_REFUSED;

    Pb__Greeting refusal = PB__GREETING__INIT;
    refusal.refusal = handshake->why;
    return message_pack(&refusal);
}

static void record(struct handshake *handshake, struct span said)
{
    uint8_t before[SECRET_BYTES];
    memcpy(before, handshake->transcript, SECRET_BYTES);
    crypto_generichash(handshake->transcript, SECRET_BYTES, said.data, said.size, before,
                       SECRET_BYTES);
}

static void record_challenge(struct handshake *handshake, const Pb__Greeting *challenge)
{
    uint8_t features[8];
    put_big_endian(features, challenge->features, sizeof features);
    record(handshake, span_of(features, sizeof features));
    record(handshake, span_of_field(challenge->nonce));
}

static void prove(const struct handshake *handshake, const uint8_t key[SECRET_BYTES],
                  uint8_t proof[SECRET_BYTES])
{
    crypto_generichash(proof, SECRET_BYTES, handshake->transcript, SECRET_BYTES, key, SECRET_BYTES);
}

static void prove_role(const struct handshake *handshake, const struct keys *keys, enum role role,
                       uint8_t proof[SECRET_BYTES])
{
    uint8_t key[SECRET_BYTES];
    keys_derive(keys, role, "handshake", key);
    prove(handshake, key, proof);
}

static bool has_proof(const Pb__Greeting *greeting, const uint8_t expected[SECRET_BYTES])
{
    return greeting->proof.len == SECRET_BYTES &&
           sodium_memcmp(greeting->proof.data, expected, SECRET_BYTES) == 0;
}

/* ---- The server ---- */

/* A name may stand for any host, so hosts are compared only where both are numbers. */
static bool same_endpoint(const char *a, const char *b)
{
    g_autofree char *host_a = NULL, *host_b = NULL;
    uint16_t port_a, port_b;
    if (conf_parse_address(a, &host_a, &port_a) || conf_parse_address(b, &host_b, &port_b))
        return false;
    return port_a == port_b && (!g_hostname_is_ip_address(host_a) ||
                                !g_hostname_is_ip_address(host_b) || strcmp(host_a, host_b) == 0);
}

/* Returns a refusal, or NULL. */
static GBytes *check_hello(struct handshake *handshake, const struct identity *self,
                           const Pb__Greeting *hello)
{
    if (hello->protocol != self->protocol)
        return refuse(handshake, "the server speaks protocol %u, and the caller protocol %u",
                      self->protocol, hello->protocol);
    if (hello->cluster_id != self->cluster_id)
        return refuse(handshake,
                      "the server belongs to cluster %016" PRIx64
                      ", and the caller to cluster %016" PRIx64,
                      self->cluster_id, hello->cluster_id);
    if (hello->required_features & ~self->features)
        return refuse(handshake, "the server is too old: it lacks features %#" PRIx64,
                      hello->required_features & ~self->features);
    if (self->required_features & ~hello->features)
        return refuse(handshake, "the caller is too old: it lacks features %#" PRIx64,
                      self->required_features & ~hello->features);
    if (self->address && !same_endpoint(self->address, hello->address))
        return refuse(handshake, "the server's address is %s, and the caller dialled another",
                      self->address);
    if (hello->role > ROLE_SERVER || (hello->role == ROLE_NAMED) != (hello->key != 0) ||
        hello->nonce.len != CURVE_KEY_BYTES)
        return refuse(handshake, "the caller's handshake is malformed");
    return NULL;
}

static GBytes *take_hello(struct handshake *handshake, const struct identity *self,
                          const Pb__Greeting *hello, struct span packed)
{
    GBytes *refusal = check_hello(handshake, self, hello);
    if (refusal)
        return refusal;

    struct key_pair pair;
    uint8_t shared[SECRET_BYTES], nonce[SECRET_BYTES], proof[SECRET_BYTES];
    keys_pair(self->keys, ROLE_SERVER, &pair);
    if (crypto_scalarmult(shared, pair.secret, hello->nonce.data) != 0)
        return refuse(handshake, "the caller's handshake is malformed");
    randombytes_buf(nonce, sizeof nonce);

    Pb__Greeting challenge = greeting_of(self);
    challenge.nonce = field_of_span(span_of(nonce, sizeof nonce));
    record(handshake, packed);
    record_challenge(handshake, &challenge);
    prove(handshake, shared, proof);
    challenge.proof = field_of_span(span_of(proof, sizeof proof));
    handshake->role = (enum role)hello->role;
    handshake->key = hello->key;
    handshake->has_express = hello->features & self->features & FEATURE_EXPRESS;
    handshake->stage = HANDSHAKE_AWAITS_PROOF;
    return message_pack(&challenge);
}

static GBytes *take_proof(struct handshake *handshake, const struct identity *self,
                          const Pb__Greeting *greeting)
{
    struct keys named;
    if (handshake->key)
        keys_make_named(self->keys, (struct key_terms){.id = handshake->key}, &named);
    uint8_t expected[SECRET_BYTES];
    prove_role(handshake, handshake->key ? &named : self->keys, handshake->role, expected);
    if (!has_proof(greeting, expected))
        return refuse(handshake, "the caller's %s key is not this cluster's",
                      role_name(handshake->role));
    if (handshake->key &&
        !(self->named_keys && g_hash_table_contains(self->named_keys, &handshake->key)))
        return refuse(handshake, "the caller's named key has been revoked");

    Pb__Greeting welcome = PB__GREETING__INIT;
    welcome.welcome = true;
    if (handshake->has_express) {
        randombytes_buf(handshake->express_secret, SECRET_BYTES);
        welcome.express_secret = field_of_span(span_of(handshake->express_secret, SECRET_BYTES));
    }
    handshake->stage = HANDSHAKE_DONE;
    return message_pack(&welcome);
}

/* ---- The caller ---- */

GBytes *handshake_start(struct handshake *handshake, const struct identity *self,
                        const char *address)
{
    uint8_t nonce[CURVE_KEY_BYTES];
    *handshake = (struct handshake){.stage = HANDSHAKE_AWAITS_CHALLENGE, .role = ROLE_SERVER};
    crypto_box_keypair(nonce, handshake->secret);

    Pb__Greeting hello = greeting_of(self);
    hello.role = self->keys->role;
    hello.key = self->keys->terms.id;
    hello.address = (char *)address;
    hello.nonce = field_of_span(span_of(nonce, sizeof nonce));
    GBytes *packed = message_pack(&hello);
    record(handshake, span_of_bytes(packed));
    return packed;
}

static GBytes *take_challenge(struct handshake *handshake, const struct identity *self,
                              const Pb__Greeting *challenge)
{
    uint8_t shared[SECRET_BYTES] = {0}, proof[SECRET_BYTES];
    bool agreed = crypto_scalarmult(shared, handshake->secret, self->keys->server_public) == 0;
    record_challenge(handshake, challenge);
    prove(handshake, shared, proof);
    if (!agreed || !has_proof(challenge, proof))
        return refuse(handshake, "the server and the caller have keys of different clusters");

    prove_role(handshake, self->keys, self->keys->role, proof);
    Pb__Greeting answer = PB__GREETING__INIT;
    answer.proof = field_of_span(span_of(proof, sizeof proof));
    handshake->has_express = challenge->features & self->features & FEATURE_EXPRESS;
    handshake->stage = HANDSHAKE_AWAITS_WELCOME;
    return message_pack(&answer);
}

static GBytes *take_welcome(struct handshake *handshake, const Pb__Greeting *welcome)
{
    if (!welcome->welcome ||
        (handshake->has_express && welcome->express_secret.len != SECRET_BYTES))
        return refuse(handshake, "the server's handshake is malformed");
    if (handshake->has_express)
        memcpy(handshake->express_secret, welcome->express_secret.data, SECRET_BYTES);
    handshake->stage = HANDSHAKE_DONE;
    return NULL;
}

static GBytes *take_greeting(struct handshake *handshake, const struct identity *self,
                             const Pb__Greeting *greeting, struct span packed)
{
    if (*greeting->refusal) {
        g_autofree char *escaped = text_escape(span_of_text(greeting->refusal));
        g_strlcpy(handshake->why, escaped, sizeof handshake->why);
        handshake->stage = HANDSHAKE_REFUSED;
        return NULL;
    }
    switch (handshake->stage) {
    case HANDSHAKE_AWAITS_HELLO:
        return take_hello(handshake, self, greeting, packed);
    case HANDSHAKE_AWAITS_CHALLENGE:
        return take_challenge(handshake, self, greeting);
    case HANDSHAKE_AWAITS_PROOF:
        return take_proof(handshake, self, greeting);
    default:
        return take_welcome(handshake, greeting);
    }
}

GBytes *handshake_take(struct handshake *handshake, const struct identity *self,
                       struct span message)
{
    if (handshake->stage >= HANDSHAKE_DONE)
        return NULL;
    Pb__Greeting *greeting = message.size <= HANDSHAKE_BYTES_MAX
                                 ? message_unpack(&pb__greeting__descriptor, message)
                                 : NULL;
    if (!greeting)
        return refuse(handshake, "a malformed message came in place of the RFS handshake");
    GBytes *answer = take_greeting(handshake, self, greeting, message);
    message_free(greeting);
    return answer;
}
