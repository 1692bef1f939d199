---
# Starts a replica that is not running. That takes no vote away, so it needs no check.
- name: Install the unit
  ansible.builtin.copy:
    src: flashorder.service
    dest: /etc/systemd/system/flashorder.service
    mode: "0644"

- name: Start the service
  ansible.builtin.systemd:
    name: flashorder
    enabled: true
    daemon_reload: true
    state: started
  register: flashorder_service
  tags: [service]

- name: Record what was started
  ansible.builtin.shell:
    cmd: sha256sum /usr/local/bin/flashorder {{ flashorder_home }}/committee.toml /etc/systemd/system/flashorder.service >{{ flashorder_home }}/started
  changed_when: true
  # This is the state from before the start.
  when: flashorder_service.status.ActiveState in ['inactive', 'failed']
  tags: [service]
