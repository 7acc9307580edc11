// R looks for this symbol, and the reference keeps the linker from dropping the Rust library.

void R_init_postmatch_extendr(void *dll);
void register_extendr_panic_hook(void);

void R_init_postmatch(void *dll) {
    register_extendr_panic_hook();
    R_init_postmatch_extendr(dll);
}
