---
- name: Read the key's public half
  ansible.builtin.command:
    argv: [grep, "^public_key", "{{ flashorder_home }}/node/key"]
  register: flashorder_public
  changed_when: false
