---
- name: Copy the next committee's file
  ansible.builtin.copy:
    content: "{{ hostvars[flashorder_new].flashorder_next_text }}"
    dest: "{{ flashorder_home }}/next.toml"
    mode: "0644"

- name: Approve the next committee
  ansible.builtin.command:
    cmd: runuser -u flashorder -- /usr/local/bin/flashorder committee approve --committee committee.toml --next next.toml --key node/key
    chdir: "{{ flashorder_home }}"
  changed_when: true
