/*
 * cipher.h: encrypts the messages of an express connection with AES-256-GCM. No I/O, and no state,
 * so any thread may call.
 *
 *   head   ciphertext, tag (16 bytes), the message's number (8 bytes, big-endian)
 *   data   ciphertext, tag
 *
 * Each message has a key of its own, from its number and the key of its direction, so no key meets
 * GCM's limit on bytes. The nonce says which frame it is: a head alone, a head with data, or data.
 */
#pragma once
#include "base/config/config.h"

#define CIPHER_HEAD_OVERHEAD_BYTES 24

/* Has this processor the instructions that make AES-GCM fast, and safe from timing attacks? If
 * not, no other call may be made. */
bool cipher_is_available(void);

/* `data` may be NULL. Each call replaces both, and releases the old ones. */
struct cipher_message {
    uint64_t number;
    GBytes *head, *data;
};

/* No number may be used twice with one key. */
void cipher_encrypt(const uint8_t key[SECRET_BYTES], struct cipher_message *message);

/* Sets the number. Works in place, so nobody else may have the frames. After a false result they
 * hold rubbish. */
bool cipher_decrypt(const uint8_t key[SECRET_BYTES], struct cipher_message *message);
