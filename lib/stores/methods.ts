/** The methods that every `SessionStore` must have. */
export const STORE_METHODS = ['load', 'create', 'save', 'destroy', 'clear']
