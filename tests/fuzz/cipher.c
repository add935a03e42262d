/* No bytes pass for an encrypted message, and any bytes survive being one. */
#include "host/net/cipher.h"

static struct cipher_message split(const uint8_t *bytes, size_t size)
{
    size_t head_size = size ? MIN(bytes[0], size) : 0;
    return (struct cipher_message){
        size, g_bytes_new(bytes, head_size),
        head_size < size ? g_bytes_new(bytes + head_size, size - head_size) : NULL};
}

static void clear(struct cipher_message *message)
{
    g_bytes_unref(message->head);
    g_bytes_unref(message->data);
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static const uint8_t key[SECRET_BYTES] = {1};
    if (!cipher_is_available())
        return 0;
    struct cipher_message forged = split(data, size), sent = split(data, size),
                          plain = split(data, size);
    g_assert(!cipher_decrypt(key, &forged));

    cipher_encrypt(key, &sent);
    g_assert(cipher_decrypt(key, &sent) && sent.number == size);
    g_assert(g_bytes_equal(sent.head, plain.head));
    g_assert(plain.data ? g_bytes_equal(sent.data, plain.data) : !sent.data);
    clear(&forged);
    clear(&sent);
    clear(&plain);
    return 0;
}
